{% set rows = start.rows.shape[1] %}
{% set shared = start.rows | length == 1 %}
{% if rows %}
/* The start test's limits, for a reading's place from {{ -half }} to {{ half }} in the test's box. */
static int meets_rows(const int32_t *place, uint8_t applied)
{
    static const int16_t rows[{{ start.rows | length }}][{{ rows }}][N + 1] = {{ start.rows | initializer }};
    const int16_t (*row)[N + 1] = rows[{{ 0 if shared else "applied" }}], (*const end)[N + 1] = row + {{ rows }};
{% if shared %}
    (void)applied;
{% endif %}
    do {
        if ({% for i in range(n) %}(*row)[{{ i }}] * place[{{ i }}] + {% endfor %}(*row)[N] * INT32_C({{ half }}) > 0) return 0;
    } while (++row != end);
    return 1;
}

{% endif %}
int {{ x }}_may_start(const float *x, uint8_t applied)
{
{% if rows %}
    int32_t place[N];
{% endif %}
    float above;
    if (applied >= MODES) return 0;
{% for i in range(n) %}
    above = (float)((float)(x[{{ i }}] - {{ start.lower[i] | literal }}) * {{ start.scale[i] | literal }});
    if (!(above >= 0.0f && above < {{ 2 * half }}.0f)) return 0;
{% if rows %}
    place[{{ i }}] = (int32_t)above - {{ half }};
{% endif %}
{% endfor %}
    return {{ "meets_rows(place, applied)" if rows else 1 }};
}

{% if has_counts %}
int {{ x }}_may_start_counts(const int32_t *counts, uint8_t applied)
{
{% if rows %}
    int32_t place[N];
{% endif %}
    if (applied >= MODES) return 0;
{% for i in range(n) %}
    if (counts[{{ i }}] < {{ counts.start.first[i] }} || counts[{{ i }}] > {{ counts.start.last[i] }}) return 0;
{% if rows %}
    place[{{ i }}] = (int32_t)(((counts[{{ i }}] - {{ counts.start.first[i] }}) * INT64_C({{ counts.start.times[i] }}) + INT64_C({{ counts.start.plus[i] }})) >> {{ shift }}) - {{ half }};
{% endif %}
{% endfor %}
    return {{ "meets_rows(place, applied)" if rows else 1 }};
}

{% endif %}
