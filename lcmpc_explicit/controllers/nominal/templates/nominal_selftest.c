{% extends "selftest_frame.c" %}
{% block vectors %}
/* Each row: the state's bits (or the counts), the phase, the mode (-1 for none), the status. */
static const int64_t states[][{{ n + 3 }}] = {{ state_vectors | initializer }};
{% block control_vectors %}{% endblock %}
{% endblock %}

{% block test %}
    int failed = 0;
    unsigned k, i;
{% block variables %}{% endblock %}
{% if has_plan %}
    {{ x }}_plan plan;
{% endif %}
    for (k = 0; k < sizeof states / sizeof states[0]; k++) {
        const int64_t *expected = &states[k][{{ n }}];
        float x[{{ n }}];
        uint8_t mode = 255;
        for (i = 0; i < {{ n }}; i++) {
            union { uint32_t bits; float value; } word;
            word.bits = (uint32_t)states[k][i];
            x[i] = word.value;
        }
{% if has_plan %}
        {{ x }}_reset(&plan);
{% endif %}
        failed += {{ x }}_{{ "step(&plan, " if has_plan else "lookup(" }}x, (unsigned)expected[0], &mode) != expected[2] || mode != (uint8_t)expected[1];
    }
{% block control_test %}{% endblock %}
{% endblock %}
