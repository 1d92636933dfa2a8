{% extends "regulator.v" %}
{% from "macros.v" import gains, measure, memory, stages %}
{% block tables %}
    wire signed [31:0] in_force = earlier;
{{ gains("by_mode", "earlier" if delay else "answer", by_mode) }}
    // The MPC's optimum for each region and demand. Then the shield: each mode's band, the rule that
    // holds at a reading, the readings at which a start is SAFE, and what each rule makes of a band.
{% for name, values in program.tables.items() %}
{{ memory(name, bits[name], values.tolist()) -}}
{% endfor %}
{% endblock %}

{% block stages %}
{% set clock = namespace(now=1) %}
{{ measure(clock, program, one) }}{{ stages(clock, program.choose + program.finish) -}}
{% endblock %}

{% block answer %}
                    mode <= answer;
{% endblock %}
