{% extends "selftest_frame.c" %}
{% set floats = (reader.top + (adc.offset / adc.gain) | abs).max() < 2 ** 20 %}
{% set at = channels | length + set_points | length %}
{% block vectors %}
/* One run. Each row: the counts, any set points, the mode in force, the mode (-1 for none), the status. */
static const int32_t steps[][{{ at + 3 }}] = {{ vectors | initializer }};
{% endblock %}

{% block test %}
    {{ x }}_state state{{ ", copy" if floats }};
    int failed = 0;
    unsigned k;
    {{ x }}_init(&state, 0);
    for (k = 0; k < sizeof steps / sizeof steps[0]; k++) {
        const int32_t *row = steps[k];
        uint8_t mode = 255;
{% for set_point in set_points %}
        failed += {{ x }}_set_point_share(&state, {{ loop.index0 }}, row[{{ channels | length + loop.index0 }}]) != 0;
{% endfor %}
{% if floats %}
        if (row[{{ at + 2 }}] != {{ X }}_INVALID) { /* a float holds these counts well enough to agree */
            const float x[{{ channels | length }}] = { {% for i in channels %}(float)({{ X }}_GAIN_{{ i }} * row[{{ i }}] + {{ X }}_OFFSET_{{ i }}), {% endfor %}};
            copy = state;
            failed += {{ x }}_control_float(&copy, x, (uint8_t)row[{{ at }}], &mode) != row[{{ at + 2 }}] || mode != (uint8_t)row[{{ at + 1 }}];
        }
{% endif %}
        failed += {{ x }}_control(&state, row, (uint8_t)row[{{ at }}], &mode) != row[{{ at + 2 }}] || mode != (uint8_t)row[{{ at + 1 }}];
    }
{% endblock %}
