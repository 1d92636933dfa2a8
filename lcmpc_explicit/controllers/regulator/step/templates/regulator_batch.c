/* {{ mark }}: many calls in one, for verifying a regulator's export on the host. */
#include "{{ x }}.h"

long state_size(void)
{
    return (long)sizeof({{ x }}_state);
}

void batch_init(long count, {{ x }}_state *state)
{
    while (count--) {{ x }}_init(state++, 0);
}

{% for name, type in (("control", "int32_t"), ("control_float", "float")) %}
void batch_{{ name }}(long count, {{ x }}_state *state, const {{ type }} *input, const uint8_t *applied, uint8_t *mode, int32_t *status)
{
    long k;
    for (k = 0; k < count; k++) status[k] = {{ x }}_{{ name }}(state + k, input + k * {{ channels | length }}, applied[k], mode + k);
}

{% endfor %}
#if {{ X }}_SET_POINTS
void batch_set_point(long count, {{ x }}_state *state, const uint8_t *index, const float *value)
{
    while (count--) {{ x }}_set_point(state++, *index, *value++);
}
#endif

{% include "constants.c" %}
