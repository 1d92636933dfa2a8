{% for paragraph in remarks %}
 *
{% for line in paragraph | prose %}
 * {{ line }}
{% endfor %}
{% endfor %}
 */
#ifndef {{ x }}_H_INCLUDED
#define {{ x }}_H_INCLUDED

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

{% include "timing.h" %}
#define {{ X }}_STATES {{ n }}
#define {{ X }}_READINGS {{ channels | length }}
#define {{ X }}_INPUTS {{ plant.u.shape[1] }}
#define {{ X }}_MODES {{ m }}
{% if patterns %}
{% include "timer.h" %}

{% endif %}
