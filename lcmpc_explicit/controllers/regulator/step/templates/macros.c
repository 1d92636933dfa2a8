{% macro assign(stages, indent="    ") %}
{% for stage in stages %}{% for name, value in stage.items() %}
{{ indent }}{{ name }} = {{ value }};
{% endfor %}{% endfor %}
{% endmacro %}
