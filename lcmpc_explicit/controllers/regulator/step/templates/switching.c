{% extends "regulator.c" %}
{% from "macros.c" import assign %}
{% set cells = shield.reading_grid.cells %}
{% block tables %}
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

#define cell(share, cells) ((int32_t)(((uint32_t)(share) >> 8) * (cells) >> 16))
#define in_run(run, at) ((run)[0] <= (at) && (at) <= (run)[1])
{% endblock %}

{% block variables %}
    const int32_t last = {{ "applied" if delay else "state->last" }};
    const uint16_t (*line)[2];
    int32_t wanted, along, k, status = {{ X }}_UNCERTIFIED;
{% endblock %}

{% block step %}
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
    if (trusted || in_run(line[MODES], along)) {
        const uint8_t *order = substitutes[wanted];
        for (k = 0; k < MODES; k++) {
            if (in_run(line[order[k]], along)) {
                wanted = order[k];
                if (in_range) status = {{ X }}_SAFE;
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
{{ assign(program.predict) -}}
{% endblock %}
