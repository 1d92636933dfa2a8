{% extends "nominal_selftest.c" %}
{% block control_vectors %}
static const int32_t readings[][{{ n + 3 }}] = {{ count_vectors | initializer }};
/* For each reading, the mode in force and the first control step's mode and status. */
static const int8_t controls[][3] = {{ control_vectors | initializer }};
{% endblock %}

{% block control_test %}
    for (k = 0; k < sizeof readings / sizeof readings[0]; k++) {
        const int32_t *expected = &readings[k][{{ n }}];
        {{ x }}_state state;
        uint8_t mode = 255;
        failed += {{ x }}_lookup_counts(readings[k], (unsigned)expected[0], &mode) != expected[2] || mode != (uint8_t)expected[1];
        mode = 255;
        {{ x }}_init(&state, (unsigned)expected[0]);
        failed += {{ x }}_control(&state, readings[k], (uint8_t)controls[k][0], &mode) != controls[k][2] || mode != (uint8_t)controls[k][1];
    }
{% endblock %}
