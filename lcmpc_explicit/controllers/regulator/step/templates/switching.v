{% extends "regulator.v" %}
{% from "macros.v" import gains, measure, memory, stages %}
{% set cells = shield.reading_grid.cells %}
{% set mode_bits = m.bit_length() %}
{% block tables %}
    reg safe;
    reg [{{ mode_bits - 1 }}:0] wanted;
    reg [{{ row_bits - 1 }}:0] row;
    reg [15:0] along;
{{ gains("by_mode", "earlier" if delay else "wanted", by_mode) }}
    // Switching adds to a debt, and time pays it off. That keeps the mean switching frequency.
{{ gains("due", "earlier * %d + wanted" % m, regulator.gains.bucket_increments.reshape(-1, 1)) }}
    // The table: each position has a cell, each cell a row, and a row the best mode after each mode.
{% for i in range(n) %}
{{ memory("cell_of%d" % i, 8, regulator.gains.cell_of[i].tolist()) -}}
{% endfor %}
{{ memory("row_of", row_bits, row_of.tolist()) }}{{ memory("rows", mode_bits, rows.ravel().tolist()) }}
    // The shield: on each line of cells, the first and last at which each mode is allowed, and then
    // those at which a start is SAFE.
    reg [{{ 32 * m + 31 }}:0] line;
    reg [{{ 32 * m + 31 }}:0] runs [0:{{ runs.shape[0] * runs.shape[1] - 1 }}];
{% for words in runs.reshape(-1, 2 * m + 2).tolist() | batch(32) %}{% set base = loop.index0 * 32 %}
    initial begin{% for ends in words %} runs[{{ base + loop.index0 }}] = {{ 32 * m + 32 }}'h{% for end in ends[::-1] %}{{ "%04x" % end }}{% endfor %};{% endfor %} end
{% endfor %}
    wire [{{ m }}:0] in_run;
{% for u in range(m + 1) %}
    assign in_run[{{ u }}] = line[{{ 32 * u }} +: 16] <= along && along <= line[{{ 32 * u + 16 }} +: 16];
{% endfor %}
    wire shielded = (trusted || in_run[{{ m }}]) && in_run[{{ m - 1 }}:0] != 0;
{% endblock %}

{% block stages %}
{% set clock = namespace(now=1) %}
{{ measure(clock, program, one) if shield.scaling -}}
{{ stages(clock, program.estimate, "if (running) ") }}{{ stages(clock, program.choose_region + program.locate) -}}
{% set clock.now = clock.now + 3 %}
                {{ clock.now - 2 }}: begin
                    row <= row_of[{{ "(" * n }}region{% for i in range(n) %} * {{ regulator.mode.shape[1 + i] }} + cell_of{{ i }}[at{{ i }}]){% endfor %}];
                    line <= runs[{{ "(" * (n - 1) }}0{% for i in range(n) if i != shield.axis %} * {{ cells[i] }} + (x{{ i }}[23:8] * 32'd{{ cells[i] }} >> 16)){% endfor %}{{ " * %d + earlier" % m if delay }}];
                    along <= x{{ shield.axis }}[23:8] * 32'd{{ cells[shield.axis] }} >> 16;
                end
                {{ clock.now - 1 }}: begin
                    wanted <= debt >= {{ bucket_full }} ? earlier : rows[row * {{ m }} + earlier];
                    safe <= {{ "in_range && " if shield.scaling }}shielded;
                end
                {{ clock.now }}: if (shielded) case (wanted)
{% for order in regulator.gains.substitutes.tolist() %}
                    {{ loop.index0 or "default" }}: wanted <= {% for u in order[:-1] %}in_run[{{ u }}] ? {{ u }} : {% endfor %}{{ order[-1] }};
{% endfor %}
                endcase
{{ stages(clock, program.predict) -}}
{% endblock %}

{% block answer %}
                    mode <= wanted;
                    debt <= clamp(debt + due0, 0, {{ 2 * bucket_full - 1 }});
{% endblock %}
