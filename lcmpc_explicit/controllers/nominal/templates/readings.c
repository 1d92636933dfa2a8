static int is_reading(const int32_t *counts)
{
    return {% for i in range(n) %}counts[{{ i }}] >= 0 && counts[{{ i }}] <= {{ counts.top[i] }}{{ " && " if not loop.last }}{% endfor %};
}

{% if (adc if delay else has_plan or not adc) %}
static int on_rail(const int32_t *counts)
{
    return {% for i in range(n) %}counts[{{ i }}] == 0 || counts[{{ i }}] == {{ counts.top[i] }}{{ " || " if not loop.last }}{% endfor %};
}

{% endif %}
static inline int locate_counts(const int32_t *counts, unsigned phase, uint32_t *cell)
{
    if (phase >= PERIOD || !is_reading(counts)) return {{ X }}_INVALID;
{% for i in range(n) %}
    if (counts[{{ i }}] < {{ counts.first[i] }} || counts[{{ i }}] > {{ counts.last[i] }}) return {{ X }}_OUTSIDE;
    cell[{{ i }}] = (uint32_t)((counts[{{ i }}] * INT64_C({{ counts.times[i] }}) {{ "+" if counts.plus[i] >= 0 else "-" }} INT64_C({{ counts.plus[i] | abs }})) >> {{ shift }});
{% endfor %}
    return 0;
}
{% if delay %}

int {{ x }}_predict_counts(const int32_t *counts, unsigned phase, uint8_t applied, int32_t *next)
{
    static const int64_t A[MODES][N][N] = {{ counts.A | initializer }};
    static const int64_t b[{{ counts.b | length }}][MODES][N] = {{ counts.b | initializer }};
    int32_t found[N];
    unsigned i, k;
    if (phase >= PERIOD || applied >= MODES || !is_reading(counts)) return {{ X }}_INVALID;
{% if adc %}
    if (on_rail(counts)) return {{ X }}_OUTSIDE;
{% endif %}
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

