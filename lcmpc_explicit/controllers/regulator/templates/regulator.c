{% macro assign(stages, indent="    ") %}
{% for stage in stages %}{% for name, value in stage.items() %}
{{ indent }}{{ name }} = {{ value }};
{% endfor %}{% endfor %}
{% endmacro %}
{% set cells = shield.reading_grid.cells %}
/* {{ mark }}; do not edit. See {{ x }}.h.
 *
 * Numbers have {{ places }} binary places. A state is its share of the box, and a condition of its range. */
{% include "includes.c" %}

typedef char right_shifts_must_keep_the_sign[(INT64_C(-3) >> 1) == -2 && (-3 >> 1) == -2 ? 1 : -1];

enum { N = {{ n }}, MODES = {{ m }} };
#define LARGEST 3.4028234e+38f

const {{ "int16_t" if whole_inputs else "float" }} {{ x }}_inputs[MODES][{{ X }}_INPUTS] = {{ (plant.u.astype("int64") if whole_inputs else plant.u) | initializer }};

static const int32_t region_gains[][{{ by_region.shape[1] }}] = {{ by_region | initializer }};

static const int32_t mode_gains[][{{ by_mode.shape[1] }}] = {{ by_mode | initializer }};

/* The table: each position has a cell, each cell a row, and a row the best mode after each mode. */
static const uint8_t cell_of[N][256] = {{ regulator.gains.cell_of | initializer }};
static const uint{{ row_bits }}_t row_of[] = {{ row_of | initializer }};
static const uint8_t rows[][MODES] = {{ rows | initializer }};

/* The shield: on each line of cells, the first and last at which each mode is allowed, and then
 * those at which a start is SAFE. */
static const uint16_t runs[][{{ runs.shape[1] }}][MODES + 1][2] = {{ runs | initializer }};
static const uint8_t substitutes[MODES][MODES] = {{ regulator.gains.substitutes | initializer }};

/* Switching adds to a debt, and time pays it off. That keeps the mean switching frequency. */
static const int32_t dues[MODES][MODES] = {{ regulator.gains.bucket_increments | initializer }};

#define high(sum) ((int32_t)((sum) >> 32))
#define cell(share, cells) ((int32_t)(((uint32_t)(share) >> 8) * (cells) >> 16))
#define in_run(run, at) ((run)[0] <= (at) && (at) <= (run)[1])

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

/* One step, from how far each count lies above the first that is in the box. */
static int step({{ x }}_state *state, uint8_t *mode{{ ", int32_t applied" if delay }}{% for i in range(n) %}, int32_t above{{ i }}{% endfor %})
{
    const int running = state->status == {{ X }}_SAFE || state->status == {{ X }}_UNCERTIFIED;
    const int32_t last = {{ "applied" if delay else "state->last" }};
    const uint16_t (*line)[2];
    const int32_t *by_region = region_gains[state->region];
    const int32_t *by_mode;
    int32_t {% for i in range(n) %}x{{ i }}, {% endfor %}{{ program.scratch | join(", ") }};
    int32_t wanted, along, k, status = {{ X }}_UNCERTIFIED;

{% for i in range(n) %}
    x{{ i }} = high((int64_t){{ program.times[i] }} * (above{{ i }} << {{ scaling.shift[i] }})) + {{ scaling.plus[i] }};
{% endfor %}

    /* Learn from the error of the last prediction. */
    if (running) {
{{ assign(program.estimate, "        ") }}    }

    /* Look up the best mode for the error from the steady state. */
{{ assign(program.choose_region) }}    by_region = region_gains[state->region];
{{ assign(program.locate) }}    wanted = rows[row_of[{{ "(" * n }}state->region{% for i in range(n) %} * {{ regulator.mode.shape[1 + i] }} + cell_of[{{ i }}][at{{ i }}]){% endfor %}]][last];
    if (state->debt >= {{ bucket_full }}) wanted = last;

    /* Take the allowed mode that is most like it. Only this part bears on the proof. */
    along = cell(state->last_x{{ shield.axis }}, {{ cells[shield.axis] }}u);
    line = runs[{{ "(" * (n - 1) }}0{% for i in range(n) if i != shield.axis %} * {{ cells[i] }} + cell(state->last_x{{ i }}, {{ cells[i] }}u)){% endfor %}][{{ "applied" if delay else 0 }}];
    if ((state->status == {{ X }}_SAFE{{ " && state->last == applied" if delay }}) || in_run(line[MODES], along)) {
        const uint8_t *order = substitutes[wanted];
        for (k = 0; k < MODES; k++) {
            if (in_run(line[order[k]], along)) {
                wanted = order[k];
                status = {{ X }}_SAFE;
                break;
            }
        }
    }
    state->status = status;
    state->debt = clamp(state->debt + dues[last][wanted], 0, {{ 2 * bucket_full - 1 }});
    state->last = wanted;
    *mode = (uint8_t)wanted;

    /* Predict the next state, move the soft start on, and trim the mean error away. */
    by_mode = mode_gains[{{ "applied" if delay else "wanted" }}];
{{ assign(program.predict) }}    return (int)state->status;
}

int {{ x }}_control({{ x }}_state *state, const int32_t *counts, uint8_t applied, uint8_t *mode)
{
{% if not delay %}
    (void)applied;
{% endif %}
    if ({{ "applied < MODES && " if delay }}{% for i in range(n) %}(uint32_t)counts[{{ i }}] - {{ scaling.first[i] }}u <= {{ scaling.last[i] - scaling.first[i] }}u{{ " && " if not loop.last }}{% endfor %})
        return step(state, mode{{ ", applied" if delay }}{% for i in range(n) %}, counts[{{ i }}] - {{ scaling.first[i] }}{% endfor %});
    return state->status = {{ "applied < MODES && " if delay }}{% for i in range(n) %}(uint32_t)counts[{{ i }}] <= {{ scaling.top[i] }}u{{ " && " if not loop.last }}{% endfor %} ? {{ X }}_OUTSIDE : {{ X }}_INVALID;
}

int {{ x }}_control_float({{ x }}_state *state, const float *x, uint8_t applied, uint8_t *mode)
{
{% for i in range(n) %}
    const float count{{ i }} = (float)((float)(x[{{ i }}] - {{ scaling.origin[i] | literal }}) * {{ scaling.per_unit[i] | literal }}) + 0.5f;
{% endfor %}
{% if not delay %}
    (void)applied;
{% endif %}
    if ({{ "applied < MODES && " if delay }}{% for i in range(n) %}count{{ i }} >= {{ scaling.first[i] }}.0f && count{{ i }} < {{ scaling.last[i] + 1 }}.0f{{ " && " if not loop.last }}{% endfor %})
        return step(state, mode{{ ", applied" if delay }}{% for i in range(n) %}, (int32_t)count{{ i }} - {{ scaling.first[i] }}{% endfor %});
    return state->status = {{ "applied < MODES && " if delay }}{% for i in range(n) %}x[{{ i }}] >= -LARGEST && x[{{ i }}] <= LARGEST{{ " && " if not loop.last }}{% endfor %} ? {{ X }}_OUTSIDE : {{ X }}_INVALID;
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
