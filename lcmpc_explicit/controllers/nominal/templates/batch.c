/* {{ mark }}: many calls in one, for verifying an export on the host.
 *
 * Each wrapper has one signature. Row k of input is the state or the counts; memory is the
 * plan or the control step's state. The phase and the mode are read, written or both.
 */
#include "{{ x }}.h"

{% macro wrapper(name, type) %}
void batch_{{ name }}(long count, const {{ type }} *input, unsigned *phase, uint8_t *mode, void *memory, int32_t *status)
{
    long k;
    for (k = 0; k < count; k++, input += {{ X }}_STATES) {
        {{ caller() | trim }}
    }
}
{% endmacro %}
{% if has_lookup %}
{% call wrapper("lookup", "float") %}
status[k] = {{ x }}_lookup(input, phase[k], mode + k);
{% endcall %}
{% endif %}
{% call wrapper("start", "float") %}
status[k] = {{ x }}_start(input, phase + k);
{% endcall %}
{% if delay %}
{% call wrapper("predict", "float") %}
status[k] = {{ x }}_predict(input, phase[k], mode[k], (float *)memory + k * {{ X }}_STATES);
{% endcall %}
{% endif %}
{% if has_plan %}
{% call wrapper("reset", "float") %}
{{ x }}_reset(({{ x }}_plan *)memory + k);
{% endcall %}
{% call wrapper("step", "float") %}
status[k] = {{ x }}_step(({{ x }}_plan *)memory + k, input, phase[k], mode + k);
{% endcall %}
{% else %}
{% call wrapper("lookup_counts", "int32_t") %}
status[k] = {{ x }}_lookup_counts(input, phase[k], mode + k);
{% endcall %}
{% call wrapper("start_counts", "int32_t") %}
status[k] = {{ x }}_start_counts(input, phase + k);
{% endcall %}
{% if delay %}
{% call wrapper("predict_counts", "int32_t") %}
status[k] = {{ x }}_predict_counts(input, phase[k], mode[k], (int32_t *)memory + k * {{ X }}_STATES);
{% endcall %}
{% endif %}
{% endif %}
{% if delay %}
#ifdef {{ X }}_READINGS /* earlier releases had neither this nor the start test */
{% call wrapper("may_start", "float") %}
status[k] = {{ x }}_may_start(input, mode[k]);
{% endcall %}
{% if has_counts %}
{% call wrapper("may_start_counts", "int32_t") %}
status[k] = {{ x }}_may_start_counts(input, mode[k]);
{% endcall %}
{% endif %}
#endif
{% endif %}
{% if has_counts %}
#ifdef {{ X }}_CONTROLLER_HASH /* the first release had no control step */
{% call wrapper("init", "int32_t") %}
{{ x }}_init(({{ x }}_state *)memory + k, phase[k]);
{% endcall %}
{% call wrapper("control", "int32_t") %}
status[k] = {{ x }}_control(({{ x }}_state *)memory + k, input, mode[k], mode + k);
{% endcall %}
#endif
{% endif %}

{% include "constants.c" %}
