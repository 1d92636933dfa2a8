/* {{ mark }}; do not edit.
 * Run this on the target. Define LCMPC_NO_MAIN to call {{ x }}_selftest() from your own main. */
#include "../{{ x }}.h"

int {{ x }}_selftest(void);

/* Each row: the state's bits (or the counts), the phase, the mode (-1 for none), the status. */
static const int64_t states[][{{ n + 3 }}] = {{ state_vectors | initializer }};
{% if block %}
/* Unbroken runs. Each row: the counts, the phase to init with or -1, the mode in force, the answer. */
static const int32_t runs[][{{ n + 4 }}] = {{ run_vectors | initializer }};
{% elif not guarded %}
static const int32_t readings[][{{ n + 3 }}] = {{ count_vectors | initializer }};
/* For each reading, the mode in force and the first control step's mode and status. */
static const int8_t controls[][3] = {{ control_vectors | initializer }};
{% endif %}

/* The number of vectors that fail. */
int {{ x }}_selftest(void)
{
    int failed = 0;
    unsigned k, i;
{% if block %}
    {{ x }}_state state;
{% endif %}
{% if guarded or block %}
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
{% if guarded or block %}
        {{ x }}_reset(&plan);
{% endif %}
        failed += {{ x }}_{{ "step(&plan, " if guarded or block else "lookup(" }}x, (unsigned)expected[0], &mode) != expected[2] || mode != (uint8_t)expected[1];
    }
{% if block %}
    for (k = 0; k < sizeof runs / sizeof runs[0]; k++) {
        const int32_t *row = &runs[k][{{ n }}];
        uint8_t mode = 255;
        if (k == 0 || row[0] >= 0) {{ x }}_init(&state, (unsigned)row[0]);
        failed += {{ x }}_control(&state, runs[k], (uint8_t)row[1], &mode) != row[3] || mode != (uint8_t)row[2];
    }
{% elif not guarded %}
    for (k = 0; k < sizeof readings / sizeof readings[0]; k++) {
        const int32_t *expected = &readings[k][{{ n }}];
        {{ x }}_state state;
        uint8_t mode = 255;
        failed += {{ x }}_lookup_counts(readings[k], (unsigned)expected[0], &mode) != expected[2] || mode != (uint8_t)expected[1];
        mode = 255;
        {{ x }}_init(&state, (unsigned)expected[0]);
        failed += {{ x }}_control(&state, readings[k], (uint8_t)controls[k][0], &mode) != controls[k][2] || mode != (uint8_t)controls[k][1];
    }
{% endif %}
    return failed;
}

#ifndef LCMPC_NO_MAIN
int main(void)
{
    return {{ x }}_selftest() != 0;
}
#endif
