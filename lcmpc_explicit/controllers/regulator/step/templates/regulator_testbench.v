{% extends "testbench_frame.v" %}
{% set status_bits = 3 %}
{% block inputs %}
{% for i in channels %}
    reg [{{ count_bits - 1 }}:0] count{{ i }};
{% endfor %}
{% for set_point in set_points %}
    reg [{{ places - 1 }}:0] set_point{{ loop.index0 }};
{% endfor %}
{% endblock %}

{% block ports %}
        .clk(clk), .rst(rst), .start(start),{{ " .applied(applied)," if delay }}
{% for i in channels %}
        .count{{ i }}(count{{ i }}),
{% endfor %}
{% for set_point in set_points %}
        .set_point{{ loop.index0 }}(set_point{{ loop.index0 }}),
{% endfor %}
{% endblock %}

{% block task %}
    task check(input integer {% for i in channels %}c{{ i }}, {% endfor %}{% for set_point in set_points %}s{{ loop.index0 }}, {% endfor %}u, want_mode, want_status);
        begin
{% for i in channels %}
            count{{ i }} = c{{ i }};
{% endfor %}
{% for set_point in set_points %}
            set_point{{ loop.index0 }} = s{{ loop.index0 }};
{% endfor %}
{% endblock %}

{% block checks %}
{% for row in vectors.tolist() %}
        check({{ row | join(", ") }});
{% endfor %}
{% endblock %}
