{% extends "nominal_selftest.c" %}
{% block control_vectors %}
/* Unbroken runs. Each row: the counts, the phase to init with or -1, the mode in force, the answer. */
static const int32_t runs[][{{ n + 4 }}] = {{ run_vectors | initializer }};
{% endblock %}

{% block variables %}
    {{ x }}_state state;
{% endblock %}

{% block control_test %}
    for (k = 0; k < sizeof runs / sizeof runs[0]; k++) {
        const int32_t *row = &runs[k][{{ n }}];
        uint8_t mode = 255;
        if (k == 0 || row[0] >= 0) {{ x }}_init(&state, (unsigned)row[0]);
        failed += {{ x }}_control(&state, runs[k], (uint8_t)row[1], &mode) != row[3] || mode != (uint8_t)row[2];
    }
{% endblock %}
