/* An answer is 2 * (mode + 1) + proven; 0 means no mode. */
{% if tree %}
/* A link below {{ tree.codes }} is an answer; any other is a node. A split is threshold << {{ tree.axis_bits }} | axis. */
static const uint{{ 8 * tree.link_bytes }}_t roots[PERIOD] = {{ tree.roots | initializer }};
static const uint{{ 8 * tree.split_bytes }}_t splits[] = {{ splits | initializer }};
static const uint{{ 8 * tree.link_bytes }}_t children[][2] = {{ children | initializer }};

/* Children come before their parents, so this ends within {{ steps }} rounds. */
static uint32_t answer(const uint32_t *cell, unsigned phase)
{
    intptr_t node = (intptr_t)roots[phase] - {{ tree.codes }};
    while (node >= 0) {
        uint32_t split = splits[node];
        const uint{{ 8 * tree.link_bytes }}_t *pair = children[node];
        if (cell[split & {{ 2 ** tree.axis_bits - 1 }}u] > split >> {{ tree.axis_bits }}) pair++;
        node = (intptr_t)*pair - {{ tree.codes }};
    }
    return (uint32_t)(node + {{ tree.codes }});
}
{% else %}
static const uint8_t answers[] = {{ policy.answers().ravel() | initializer }};

static uint32_t answer(const uint32_t *cell, unsigned phase)
{
    uint32_t at = phase;
{% for i in range(n) %}
    at = at * {{ grid.cells[i] }}u + cell[{{ i }}];
{% endfor %}
    return answers[at];
}
{% endif %}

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

static int is_reading(const int32_t *counts)
{
    return {% for i in range(n) %}counts[{{ i }}] >= 0 && counts[{{ i }}] <= {{ counts.top[i] }}{{ " && " if not loop.last }}{% endfor %};
}

int {{ x }}_lookup_counts(const int32_t *counts, unsigned phase, uint8_t *mode)
{
    uint32_t cell[N], code;
    if (phase >= PERIOD || !is_reading(counts)) return {{ X }}_INVALID;
{% for i in range(n) %}
    if (counts[{{ i }}] < {{ counts.first[i] }} || counts[{{ i }}] > {{ counts.last[i] }}) return {{ X }}_OUTSIDE;
    cell[{{ i }}] = (uint32_t)((counts[{{ i }}] * INT64_C({{ counts.times[i] }}) {{ "+" if counts.plus[i] >= 0 else "-" }} INT64_C({{ counts.plus[i] | abs }})) >> {{ shift }});
{% endfor %}
    code = answer(cell, phase);
    if (code < 2u) return {{ X }}_OUTSIDE;
    *mode = (uint8_t)((code >> 1) - 1u);
    return {% if not basin %}code & 1u ? {{ X }}_CERTIFIED : {% endif %}{{ X }}_UNCERTIFIED;
}

int {{ x }}_start_counts(const int32_t *counts, unsigned *phase)
{
    int best = {{ X }}_INVALID;
    unsigned j;
    for (j = 0; j < PERIOD; j++) {
        uint8_t mode;
        int status = {{ x }}_lookup_counts(counts, j, &mode);
        if (status < best && (best = status) <= {{ X }}_UNCERTIFIED) *phase = j;
    }
    return best;
}
{% if delay %}

int {{ x }}_predict_counts(const int32_t *counts, unsigned phase, uint8_t applied, int32_t *next)
{
    static const int64_t A[MODES][N][N] = {{ counts.A | initializer }};
    static const int64_t b[{{ counts.b | length }}][MODES][N] = {{ counts.b | initializer }};
    int32_t found[N];
    unsigned i, k;
    if (phase >= PERIOD || applied >= MODES || !is_reading(counts)) return {{ X }}_INVALID;
    for (i = 0; i < N; i++) {
        int64_t total = b[{{ "phase" if counts.b | length > 1 else 0 }}][applied][i];
        for (k = 0; k < N; k++) total += A[applied][i][k] * counts[k];
        if (total < 0) return {{ X }}_OUTSIDE;
        found[i] = (int32_t)(total >> {{ shift }});
    }
    if (!is_reading(found)) return {{ X }}_OUTSIDE;
{% for i in range(n) %}
    next[{{ i }}] = found[{{ i }}];
{% endfor %}
    return 0;
}
{% endif %}
