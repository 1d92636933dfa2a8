/* {{ mark }}; do not edit. See {{ x }}.h. */
{% include "includes.c" %}

enum { N = {{ n }}, MODES = {{ m }}, PERIOD = {{ p }} };
#define LARGEST 3.4028234e+38f

const {{ "int16_t" if whole_inputs else "float" }} {{ x }}_inputs[MODES][{{ X }}_INPUTS] = {{ (plant.u.astype("int64") if whole_inputs else plant.u) | initializer }};

/* The cell of x, or the status that says why there is none. NaN fails every comparison. */
static int locate(const float *x, unsigned phase, uint32_t *cell)
{
    unsigned i;
    if (phase >= PERIOD) return {{ X }}_INVALID;
    if ({% for i in range(n) %}x[{{ i }}] >= {{ grid.locator.lower[i] | literal }} && x[{{ i }}] <= {{ grid.locator.upper[i] | literal }}{{ " &&\n        " if not loop.last }}{% endfor %}) {
{% for i in range(n) %}
        cell[{{ i }}] = (uint32_t)(float)((float)(x[{{ i }}] - {{ grid.locator.lower[i] | literal }}) * {{ grid.locator.scale[i] | literal }});
        if (cell[{{ i }}] > {{ grid.cells[i] - 1 }}u) cell[{{ i }}] = {{ grid.cells[i] - 1 }}u;
{% endfor %}
        return 0;
    }
    for (i = 0; i < N; i++)
        if (!(x[i] >= -LARGEST && x[i] <= LARGEST)) return {{ X }}_INVALID;
    return {{ X }}_OUTSIDE;
}

/* For each phase, the rows of T and then the cycle's point: the terminal cost is |T z|^2, scaled. */
static const float ellipsoid[PERIOD][N + 1][N] = {{ ellipsoid | initializer }};

static float terminal_cost(const float *x, unsigned phase)
{
    float value = 0.0f;
    unsigned i, k;
    for (i = 0; i < N; i++) {
        float total = 0.0f;
        for (k = i; k < N; k++) total += ellipsoid[phase][i][k] * (x[k] - ellipsoid[phase][N][k]);
        value += total * total;
    }
    return value;
}

{% if delay %}
{% include "start.c" %}
{% endif %}
{% include "lookup.c" %}

int {{ x }}_start(const float *x, unsigned *phase)
{
    int best = {{ X }}_INVALID;
    float least = 0.0f;
    unsigned j;
    for (j = 0; j < PERIOD; j++) {
        uint8_t mode;
        int status = {{ "first_step" if has_plan else x + "_lookup" }}(x, j, &mode);
        float value = terminal_cost(x, j);
{% if delay %}
        uint8_t applied;
        for (applied = 0; applied < MODES && status == {{ X }}_CERTIFIED; applied++) {
            float next[N];
            if (!{{ x }}_may_start(x, applied) || {{ x }}_predict(x, j, applied, next) || {{ "first_step" if has_plan else x + "_lookup" }}(next, j + 1u < PERIOD ? j + 1u : 0u, &mode))
                status = {{ X }}_UNCERTIFIED;
        }
{% endif %}
        if (status < best || (status == best && value < least)) {
            best = status;
            least = value;
            if (status <= {{ X }}_UNCERTIFIED) *phase = j;
        }
    }
    return best;
}
{% if delay %}

int {{ x }}_predict(const float *x, unsigned phase, uint8_t applied, float *next)
{
    static const float A[MODES][N][N] = {{ plant.A | initializer }};
    static const float b[{{ plant.b | length }}][MODES][N] = {{ plant.b | initializer }};
    float total[N];
    unsigned i, k;
    if (phase >= PERIOD || applied >= MODES) return {{ X }}_INVALID;
{% if adc %}
{% for i in range(n) %}
    if (x[{{ i }}] <= {{ rails[0][i] | literal }} || x[{{ i }}] >= {{ rails[1][i] | literal }}) return {{ X }}_OUTSIDE; /* on a rail */
{% endfor %}
{% endif %}
    for (i = 0; i < N; i++) {
        total[i] = b[{{ "phase" if plant.b | length > 1 else 0 }}][applied][i];
        for (k = 0; k < N; k++) total[i] += A[applied][i][k] * x[k];
    }
{% for i in range(n) %}
    next[{{ i }}] = total[{{ i }}];
{% endfor %}
    return 0;
}
{% endif %}
