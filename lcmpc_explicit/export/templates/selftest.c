/* {{ mark }}; do not edit.
 * Run this on the target. Define LCMPC_NO_MAIN to call {{ x }}_selftest() from your own main. */
#include "../{{ x }}.h"

int {{ x }}_selftest(void);

/* Each row: the state's bits (or the counts), the phase, the mode (-1 for none), the status. */
static const int64_t states[][{{ n + 3 }}] = {{ state_vectors | initializer }};
{% if not guarded %}
static const int32_t readings[][{{ n + 3 }}] = {{ count_vectors | initializer }};
/* For each reading, the mode in force and the first control step's mode and status. */
static const int8_t controls[][3] = {{ control_vectors | initializer }};
{% endif %}

/* The number of vectors that fail. */
int {{ x }}_selftest(void)
{
    int failed = 0;
    unsigned k, i;
{% if guarded %}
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
{% if guarded %}
        {{ x }}_reset(&plan);
{% endif %}
        failed += {{ x }}_{{ "step(&plan, " if guarded else "lookup(" }}x, (unsigned)expected[0], &mode) != expected[2] || mode != (uint8_t)expected[1];
    }
{% if not guarded %}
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
