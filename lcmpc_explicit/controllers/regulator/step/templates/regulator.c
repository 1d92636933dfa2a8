{% macro assign(statements) %}
{% for variable, value in statements %}
    {{ written(variable) }} = {{ written(value) }};
{% if variable.detail == "answer" %}
{# gcc loads the kept variables again after this store, and its products of those are quicker. #}
    *mode = (uint8_t)answer;
{% endif %}
{% endfor %}
{% endmacro %}
/* {{ mark }}; do not edit. See {{ x }}.h.
 *
 * Numbers have {{ places }} binary places. A state is its share of the box, and a condition of its range. */
{% include "includes.c" %}

typedef char right_shifts_must_keep_the_sign[(INT64_C(-3) >> 1) == -2 && (-3 >> 1) == -2 ? 1 : -1];

enum { MODES = {{ m }} };
#define LARGEST 3.4028234e+38f

const {{ "int16_t" if whole_inputs else "float" }} {{ x }}_inputs[MODES][{{ X }}_INPUTS] = {{ (plant.u.astype("int64") if whole_inputs else plant.u) | initializer }};

{% for row, table in gains.items() %}
static const int32_t {{ row[3:] }}_gains[][{{ table.shape[1] }}] = {{ table | initializer }};

{% endfor %}
{% for name, table in program.tables.items() %}
/* {{ table.meaning }} */
static const {{ ("uint8_t", "uint16_t", "int32_t")[table.entry_bytes // 2] }} {{ name }}[]{{ "[%d]" % table.values.shape[1] if table.values.ndim > 1 }} = {{ table.values | initializer }};

{% endfor %}
#define high(sum) ((int32_t)((sum) >> 32))

static inline int32_t clamp(int32_t value, int32_t least, int32_t most)
{
    return value < least ? least : value > most ? most : value;
}

void {{ x }}_init({{ x }}_state *state, unsigned phase)
{
    (void)phase;
    state->status = {{ X }}_INVALID;
    state->last = 0;
{% for name, first in program.kept.items() %}
    state->{{ name }} = {{ first }};
{% endfor %}
}

int {{ x }}_control({{ x }}_state *state, const int32_t *counts, uint8_t applied, uint8_t *mode)
{
    const int running = state->status == {{ X }}_SAFE || state->status == {{ X }}_UNCERTIFIED;
    const int trusted = state->status == {{ X }}_SAFE{{ " && state->last == applied" if delay }};
    const int32_t *by_region = region_gains[state->region];
{% if program.uses("earlier") %}
    const int32_t earlier = {{ "applied" if delay else "state->last" }};
{% endif %}
{% for c in channels %}
    const int32_t above{{ c }} = (int32_t)((uint32_t)counts[{{ c }}] - {{ scaling.first[c] }}u);
{% endfor %}
    const int32_t *by_mode;
{% for name, value in program.locals.items() if value.kind == "row" %}
    const uint16_t *{{ name }};
{% endfor %}
    int32_t {% for name, value in program.locals.items() if value.kind not in ("row", "point") %}{{ name }}{{ ", " if not loop.last }}{% endfor %};

{% if not delay %}
    (void)applied;
{% endif %}
    if ({{ "applied >= MODES || " if delay }}{% for c in channels %}(uint32_t)above{{ c }} > {{ scaling.last[c] - scaling.first[c] }}u{{ " || " if not loop.last }}{% endfor %})
        return state->status = {{ "applied < MODES && " if delay }}{% for c in channels %}(uint32_t)counts[{{ c }}] <= {{ reader.top[c] }}u{{ " && " if not loop.last }}{% endfor %} ? {{ X }}_OUTSIDE : {{ X }}_INVALID;
{{ assign(program.sense) -}}
{% if shield.scaling %}
    if ((uint32_t)({% for i in range(n) %}x{{ i }}{{ " | " if not loop.last }}{% endfor %}) >= {{ one }}u) return state->status = {{ X }}_OUTSIDE;
{% endif %}
{{ assign(program.measure) }}
    /* Learn from the error of the last prediction, and look up the best mode. */
{{ assign(program.choose) }}
    /* Take the allowed mode that is nearest to it. Only that part bears on the proof. Then move the
     * soft start on, and trim the mean error away. */
{{ assign(program.finish) }}
    state->last = answer;
    state->status = safe ? {{ X }}_SAFE : {{ X }}_UNCERTIFIED;
    return (int)state->status;
}

int {{ x }}_control_float({{ x }}_state *state, const float *x, uint8_t applied, uint8_t *mode)
{
{% for i in channels %}
    float count{{ i }} = (float)((float)(x[{{ i }}] - {{ reader.origin[i] | literal }}) * {{ reader.per_unit[i] | literal }}) + 0.5f;
{% endfor %}
{# Beyond a rail whose count is refused, the answer is OUTSIDE without saturating. #}
{% for i in channels if problem.hardware.adc %}
{% if scaling.first[i] == 0 %}
    if (count{{ i }} < 0.0f && x[{{ i }}] >= -LARGEST) count{{ i }} = 0.0f; /* as the ADC saturates */
{% endif %}
{% if scaling.last[i] == reader.top[i] %}
    if (count{{ i }} > {{ reader.top[i] }}.0f && x[{{ i }}] <= LARGEST) count{{ i }} = {{ reader.top[i] }}.0f; /* as the ADC saturates */
{% endif %}
{% endfor %}
    if ({% for i in channels %}count{{ i }} >= {{ scaling.first[i] }}.0f && count{{ i }} < {{ scaling.last[i] + 1 }}.0f{{ " && " if not loop.last }}{% endfor %}) {
        const int32_t counts[] = { {% for i in channels %}(int32_t)count{{ i }}{{ ", " if not loop.last }}{% endfor %} };
        return {{ x }}_control(state, counts, applied, mode);
    }
    return state->status = {{ "applied < MODES && " if delay }}{% for i in channels %}x[{{ i }}] >= -LARGEST && x[{{ i }}] <= LARGEST{{ " && " if not loop.last }}{% endfor %} ? {{ X }}_OUTSIDE : {{ X }}_INVALID;
}
{% if set_points %}

int {{ x }}_set_point_share({{ x }}_state *state, unsigned index, int32_t share)
{
{% for name, c, least, scale in set_points %}
    if (index == {{ loop.index0 }}) state->condition{{ c }} = clamp(share, 0, {{ one - 1 }});
{% endfor %}
    return index < {{ set_points | length }} ? 0 : {{ X }}_INVALID;
}

int {{ x }}_set_point({{ x }}_state *state, unsigned index, float value)
{
    float share = 0.0f;
    if (!(value >= -LARGEST && value <= LARGEST)) return {{ X }}_INVALID;
{% for name, c, least, scale in set_points %}
    if (index == {{ loop.index0 }}) share = (float)(value - {{ least | literal }}) * {{ scale | literal }};
{% endfor %}
    return {{ x }}_set_point_share(state, index, share < 0.0f ? 0 : share < {{ one }}.0f ? (int32_t)share : {{ one }});
}
{% endif %}
