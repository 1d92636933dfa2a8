/* {{ mark }}; do not edit.
 *
 * problem      {{ problem.name | comment }}
 * fingerprint  {{ problem.fingerprint }}
 * controller   regulator, for a sample time of {{ "%g" % plant.sample_time }} s
 * proven       {{ claim }}
 * flash        at most {{ bytes }} bytes on a Cortex-M4F, code included; no static RAM
 *
{% if problem.sensors %}
 * The readings are what these sensors give at the start of the sample, all at the same instant:
{% for name, text in problem.sensors.items() %}
 * x[{{ loop.index0 }}] is {{ name | comment }}, which reads {{ text | formula }}
{% endfor %}
{% else %}
 * The readings must be the states themselves, at the start of the sample. A capacitor's voltage is
 * that of its ideal part, without the drop across its ESR. If your sensors read anything else, write
 * that under [sensors] in the problem, and build it again.
{% for i in range(n) %}
 * x[{{ i }}] is {{ plant.states[i] | comment }}, from {{ problem.lower[i] }} to {{ problem.upper[i] }}
{% endfor %}
{% endif %}
 *
 * A control step returns the status, and leaves *mode alone when there is none.
{% include "opening.h" %}
#define {{ X }}_PERIOD 1 /* a regulator has no phase */
#define {{ X }}_DELAY {{ delay }}
#define {{ X }}_SET_POINTS {{ set_points | length }}

/* Differs between any two controllers that answer differently, even for one problem. */
#define {{ X }}_CONTROLLER_HASH 0x{{ hash }}u

/* x[i] = GAIN_i * counts[i] + OFFSET_i, for counts from 0 to TOP_i.{{ "
 * The problem has no [adc], so these are the counts of an ideal one." if not problem.hardware.adc }} */
{% for i in channels %}
#define {{ X }}_GAIN_{{ i }} {{ adc.gain[i] }}
#define {{ X }}_OFFSET_{{ i }} ({{ adc.offset[i] }})
#define {{ X }}_TOP_{{ i }} {{ reader.top[i] }}
{% endfor %}

#define {{ X }}_CERTIFIED 0   /* a regulator never answers this */
#define {{ X }}_UNCERTIFIED 1 /* a mode, without proof */
#define {{ X }}_OUTSIDE 2     /* outside the box{{ ", or on a rail of the ADC" if shield.scaling }}: no mode */
#define {{ X }}_INVALID 3     /* NaN, infinity, or a mode or count out of range: no mode */
#define {{ X }}_SAFE 4        /* proven as the top of this file states: the status stays, and the constraints hold */
#define {{ X }}_PROVEN {{ X }}_SAFE

/* The values of ({{ plant.inputs | join(", ") | comment }}) in each mode. */
extern const {{ "int16_t" if whole_inputs else "float" }} {{ x }}_inputs[{{ X }}_MODES][{{ X }}_INPUTS];

/* All that the regulator remembers. Only its own functions may write to this. */
typedef struct {
    int32_t status, last;
{% for name in program.kept %}
    int32_t {{ name }};
{% endfor %}
} {{ x }}_state;

/* Call this before the first control step, and again after a sample was missed, an answer was
 * not applied, or the state has jumped. The regulator then starts softly{{ ", towards the nominal set point" if set_points }}. phase is not used. */
void {{ x }}_init({{ x }}_state *state, unsigned phase);

/* One whole control step from this sample's ADC counts, in integers; call it at every sample.
{% if delay %}
 * applied is the mode in force until the next sample, and *mode must take over exactly then. */
{% else %}
 * The proof has no delay: *mode must take over at the instant of the reading. applied is not used. */
{% endif %}
int {{ x }}_control({{ x }}_state *state, const int32_t *counts, uint8_t applied, uint8_t *mode);

/* The same from the readings in floating point.{{ " A finite one beyond a rail counts as that rail." if problem.hardware.adc }} */
int {{ x }}_control_float({{ x }}_state *state, const float *x, uint8_t applied, uint8_t *mode);
{% if set_points %}

/* Change a set point; a value beyond its range counts as that end. Returns 0, or INVALID.
{% for name, c, least, scale in set_points %}
 * Index {{ loop.index0 }} is {{ name | comment }}, from {{ problem.ranges[name][0] }} to {{ problem.ranges[name][1] }}.
{% endfor %}
 * The second form takes its share of that range, from 0 to {{ one - 1 }}. */
int {{ x }}_set_point({{ x }}_state *state, unsigned index, float value);
int {{ x }}_set_point_share({{ x }}_state *state, unsigned index, int32_t share);
{% endif %}

#ifdef __cplusplus
}
#endif

#endif
