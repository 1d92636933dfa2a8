{% extends "nominal_testbench.v" %}
{% block checks %}
{% for row in vectors.tolist() %}
        check({{ row | join(", ") }}, {{ applied[loop.index0] if delay else 0 }});
{% endfor %}
{% endblock %}
