/* An answer is 2 * (mode + 1) + proven; 0 means no mode. */
{% include "answer.c" %}

int {{ x }}_lookup(const float *x, unsigned phase, uint8_t *mode)
{
    uint32_t cell[N], code;
    int status = locate(x, phase, cell);
    if (status) return status;
    code = answer(cell, phase);
    if (code < 2u) return {{ X }}_OUTSIDE;
    *mode = (uint8_t)((code >> 1) - 1u);
{% if basin %}
    if (terminal_cost(x, phase) <= {{ basin | literal }}) return {{ X }}_CERTIFIED;
{% endif %}
    return code & 1u ? {{ X }}_CERTIFIED : {{ X }}_UNCERTIFIED;
}

{% include "readings.c" %}
{% if counts.basin %}
/* The test of the terminal cost in fixed point, for counts that lie in the table. */
static int in_basin(const int32_t *counts, unsigned phase)
{
    static const int32_t fixed[PERIOD][N + 1][N] = {{ counts.basin.ellipsoid | initializer }};
    int32_t z[N];
    uint64_t value = 0;
    unsigned i, k;
{% for i in range(n) %}
    z[{{ i }}] = (counts[{{ i }}] - {{ counts.first[i] }}) * {{ 2 ** counts.basin.shift[i] }} - fixed[phase][N][{{ i }}];
{% endfor %}
    for (i = 0; i < N; i++) {
        int64_t total = 0;
        uint32_t size;
        for (k = i; k < N; k++) total += (int64_t)fixed[phase][i][k] * z[k];
        size = (uint32_t)((total < 0 ? -total : total) >> {{ level_shift }});
        value += (uint64_t)size * size;
    }
    return value <= UINT64_C({{ counts.basin.level }});
}

{% endif %}
int {{ x }}_lookup_counts(const int32_t *counts, unsigned phase, uint8_t *mode)
{
    uint32_t cell[N], code;
    int status = locate_counts(counts, phase, cell);
    if (status) return status;
    code = answer(cell, phase);
    if (code < 2u) return {{ X }}_OUTSIDE;
    *mode = (uint8_t)((code >> 1) - 1u);
{% if basin and not counts.basin %}
    return {{ X }}_UNCERTIFIED;
{% else %}
    return {{ "(code & 1u) || in_basin(counts, phase)" if basin else "code & 1u" }} ? {{ X }}_CERTIFIED : {{ X }}_UNCERTIFIED;
{% endif %}
}

{% if delay %}
/* The answer for the sample after this one. */
static int look_ahead(const int32_t *counts, unsigned phase, uint8_t applied, uint8_t *mode)
{
    int32_t next[N];
    int status = {{ x }}_predict_counts(counts, phase, applied, next);
    return status ? status : {{ x }}_lookup_counts(next, phase + 1u < PERIOD ? phase + 1u : 0u, mode);
}

{% endif %}
int {{ x }}_start_counts(const int32_t *counts, unsigned *phase)
{
    int best = {{ X }}_INVALID;
    unsigned j;
    for (j = 0; j < PERIOD; j++) {
        uint8_t mode{{ ", applied" if delay }};
        int status = {{ x }}_lookup_counts(counts, j, &mode);
{% if delay %}
        for (applied = 0; applied < MODES && status == {{ X }}_CERTIFIED; applied++)
            if (look_ahead(counts, j, applied, &mode)) status = {{ X }}_UNCERTIFIED;
            else if (!{{ x }}_may_start_counts(counts, applied)) status = {{ X }}_UNCERTIFIED;
{% endif %}
        if (status < best && (best = status) <= {{ X }}_UNCERTIFIED) *phase = j;
    }
    return best;
}

void {{ x }}_init({{ x }}_state *state, unsigned phase)
{
    state->phase = phase;
    state->status = {{ X }}_INVALID;
{% if delay %}
    state->last = 0;
{% endif %}
}

int {{ x }}_control({{ x }}_state *state, const int32_t *counts, uint8_t applied, uint8_t *mode)
{
{% if delay %}
    /* The last answer covers the sample in force if it was CERTIFIED and has been applied. */
    const int is_covered = (state->status == {{ X }}_CERTIFIED && state->last == applied) || {{ x }}_may_start_counts(counts, applied);
    int status = look_ahead(counts, state->phase, applied, mode);
    if (status == {{ X }}_CERTIFIED) {
        state->last = *mode;
        if (!is_covered) status = {{ X }}_UNCERTIFIED;
    }
{% else %}
    int status = {{ x }}_lookup_counts(counts, state->phase, mode);
    (void)applied;
{% endif %}
{% if not (adc or delay) %}
    /* A converter may have saturated, unless the last answer has proven the state to be in range. */
    if (status == {{ X }}_CERTIFIED && state->status != {{ X }}_CERTIFIED && on_rail(counts))
        status = {{ X }}_UNCERTIFIED;
{% endif %}
    if (state->phase < PERIOD && ++state->phase == PERIOD) state->phase = 0;
    return state->status = status;
}
