/* {{ mark }}: many decisions in one call, for verifying an export on the host. */
#include "{{ x }}.h"

void run_batch(long count, const float *x, const uint32_t *phase, void *memory, int32_t *mode, int32_t *status)
{
    long k;
    for (k = 0; k < count; k++) {
        uint8_t found = 255;
{% if guarded %}
        status[k] = {{ x }}_step(({{ x }}_plan *)memory + k, x + k * {{ X }}_STATES, phase[k], &found);
{% else %}
        status[k] = {{ x }}_lookup(x + k * {{ X }}_STATES, phase[k], &found);
{% endif %}
        mode[k] = found == 255 ? -1 : found;
    }
}
