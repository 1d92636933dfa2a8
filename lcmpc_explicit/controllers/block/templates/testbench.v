{% extends "nominal_testbench.v" %}
{% block checks %}
{% for row in vectors.tolist() %}
{% if row[n] >= 0 %}
        rst = 1; held = 0; phase = {{ row[n] }}; @(negedge clk) rst = 0;
{% else %}
        phase = phase == {{ p - 1 }} ? 0 : phase + 1;
{% endif %}
        check({{ row[:n] | join(", ") }}, phase, {{ row[n + 2] }}, {{ row[n + 3] }}, {{ row[n + 1] }});
{% endfor %}
{% endblock %}
