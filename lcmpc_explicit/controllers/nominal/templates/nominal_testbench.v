{% extends "testbench_frame.v" %}
{% set status_bits = 2 %}
{% block inputs %}
    reg [{{ bits.count - 1 }}:0] count [0:{{ n - 1 }}];
    reg [{{ bits.phase - 1 }}:0] phase;
{% endblock %}

{% block ports %}
        .clk(clk), .rst(rst), .start(start), .phase(phase),{{ " .applied(applied)," if delay }}
{% for i in range(n) %}
        .count{{ i }}(count[{{ i }}]),
{% endfor %}
{% endblock %}

{% block task %}
    task check(input integer {% for i in range(n) %}c{{ i }}, {% endfor %}j, want_mode, want_status, u);
        begin
{% for i in range(n) %}
            count[{{ i }}] = c{{ i }};
{% endfor %}
            phase = j;
{% endblock %}
