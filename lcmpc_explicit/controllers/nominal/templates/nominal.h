/* {{ mark }}; do not edit.
 *
 * problem      {{ problem.name | comment }}
 * fingerprint  {{ problem.fingerprint }}
 * controller   {{ controller.kind }}{{ extent }} {{ p }} phases of {{ "%g" % plant.sample_time }} s
 * proven       {{ claim }}
 * flash        at most {{ bytes }} bytes on a Cortex-M4F, code included; no static RAM
 * worst case   {{ steps }} {{ step_words }}
 *
 * Each x[i] must be the state itself, at the start of the sample. For a capacitor that is its own
 * voltage, and not the one at its terminals, which includes the drop across its ESR.
{% for i in range(n) %}
 * x[{{ i }}] is {{ plant.states[i] | comment }}, from {{ problem.lower[i] }} to {{ problem.upper[i] }}
{% endfor %}
 *
 * Functions return the status, and leave *mode alone when there is none.
{% include "opening.h" %}
#define {{ X }}_PERIOD {{ p }}
#define {{ X }}_DELAY {{ delay }}

/* Differs between any two controllers that answer differently, even for one problem. */
#define {{ X }}_CONTROLLER_HASH 0x{{ hash }}u
{% if has_counts %}

/* x[i] = GAIN_i * counts[i] + OFFSET_i, for counts from 0 to TOP_i.{{ "
 * The problem has no [adc], so this scale is the export's own and can change with the next." if not adc }} */
{% for i in range(n) %}
#define {{ X }}_GAIN_{{ i }} {{ counts.gain[i] }}
#define {{ X }}_OFFSET_{{ i }} ({{ counts.offset[i] }})
#define {{ X }}_TOP_{{ i }} {{ counts.top[i] }}
{% endfor %}
{% endif %}

#define {{ X }}_CERTIFIED 0   /* proven as the top of this file states: the status stays, and the constraints hold */
#define {{ X }}_UNCERTIFIED 1 /* a mode, without proof */
#define {{ X }}_OUTSIDE 2     /* outside the table: no mode */
#define {{ X }}_INVALID 3     /* NaN, infinity, or a phase, mode or count out of range: no mode */
#define {{ X }}_PROVEN {{ X }}_CERTIFIED

/* The values of ({{ plant.inputs | join(", ") | comment }}) in each mode. */
extern const {{ "int16_t" if whole_inputs else "float" }} {{ x }}_inputs[{{ X }}_MODES][{{ X }}_INPUTS];

{% block before_control %}{% endblock %}
{% if has_counts %}
/* All that the control step remembers. */
typedef struct {
    unsigned phase; /* of the next reading */
{% block state %}{% endblock %}
} {{ x }}_state;

/* Call this before the first control step{% if delay or has_plan %}, and again after a sample was missed, a CERTIFIED
 * answer was not applied, or the state has jumped{% endif %}. {{ "Give the phase of the periodic source at the first reading." if plant.b | length > 1 else "Any phase will do, such as 0." }} */
void {{ x }}_init({{ x }}_state *state, unsigned phase);

/* One whole control step from this sample's ADC counts; call it at every sample.
{% if delay %}
 * applied is the mode in force until the next sample, and *mode must take over exactly then.
 * A CERTIFIED answer also covers the present state and the sample in force.
{% else %}
 * The proof has no delay: *mode must take over at the instant of the reading. applied is not used.
{% endif %}
 * It takes one lookup. Until it answers CERTIFIED, each call tries the next phase as the start. */
int {{ x }}_control({{ x }}_state *state, const int32_t *counts, uint8_t applied, uint8_t *mode);

/* The parts of that step follow, for firmware that keeps the phase itself. */

{% endif %}
{% block lookup %}
/* The mode for state x at this phase. The phase goes up by one each sample, modulo the period.{% block lookup_note %}{% endblock %} */
int {{ x }}_lookup(const float *x, unsigned phase, uint8_t *mode);

{% endblock %}
/* The phase to start from: of best status, then nearest the cycle.{{ "
 * It is CERTIFIED only if the first answer from there is too, whichever mode is in force." if delay }}{{ "
 * This plant has a periodic source: do not use this; take the phase from the source." if plant.b | length > 1 }} */
int {{ x }}_start(const float *x, unsigned *phase);

{% block before_plan %}{% endblock %}
{% if has_plan %}
/* Forget the sequence; call this before the first step.{% block reset_note %}{% endblock %} */
void {{ x }}_reset({{ x }}_plan *plan);

/* The mode for this sample; updates the plan. */
int {{ x }}_step({{ x }}_plan *plan, const float *x, unsigned phase, uint8_t *mode);

{% else %}
/* The same two from ADC counts, without floating point; the start is the first of best status. */
int {{ x }}_lookup_counts(const int32_t *counts, unsigned phase, uint8_t *mode);
int {{ x }}_start_counts(const int32_t *counts, unsigned *phase);

{% endif %}
{% if delay %}
/* The delay: from this sample's measurement, phase and the mode now applied, predict the next
 * state. Look that up at the next phase. Returns 0, or the status of a refusal. */
int {{ x }}_predict(const float *x, unsigned phase, uint8_t applied, float *next);
{% if has_counts %}
int {{ x }}_predict_counts(const int32_t *counts, unsigned phase, uint8_t applied, int32_t *next);
{% endif %}

/* The status of a predicted state says NOTHING of the present state or of the sample in force.
 * Unless applied was itself the last answer and CERTIFIED, take a CERTIFIED as UNCERTIFIED if this
 * start test of the present reading returns 0. A controller that keeps a plan must then be reset,
 * and so it must after any answer that was not applied. */
int {{ x }}_may_start(const float *x, uint8_t applied);
{% if has_counts %}
int {{ x }}_may_start_counts(const int32_t *counts, uint8_t applied);
{% endif %}

{% endif %}
#ifdef __cplusplus
}
#endif

#endif
