{% extends "regulator.c" %}
{% from "macros.c" import assign %}
{% block tables %}
/* The MPC's optimum for each region and demand. Then the shield: each mode's band, the rule that
 * holds at a reading, the readings at which a start is SAFE, and what each rule makes of a band. */
{% for name, values in program.tables.items() %}
static const uint{{ bits[name] }}_t {{ name }}[] = {{ values | initializer }};
{% endfor %}
{% endblock %}

{% block step %}
    /* Learn from the error of the last prediction, and look up the best pulse. */
{{ assign(program.choose) }}
    /* Take the allowed pulse that is nearest to it. Only that part bears on the proof. Then move
     * the soft start on, and trim the mean error away. */
{{ assign(program.finish) }}
    state->last = answer;
    *mode = (uint8_t)answer;
    state->status = safe ? {{ X }}_SAFE : {{ X }}_UNCERTIFIED;
{% endblock %}
