{% set rows = start.rows.shape[1] %}
{% set limits = counts.start %}

    // The start test, in two clocks: the reading's place in the test's box, and then its limits.
    reg in_box, may_start;
{% for i in range(n) if rows %}
    wire [63:0] above_start{{ i }} = (q{{ i }} - 64'd{{ limits.first[i] }}) * 64'd{{ limits.times[i] }} + 64'd{{ limits.plus[i] }};
    reg signed [15:0] place{{ i }};
{% endfor %}
{% if rows %}
{% set width = 16 * rows * (n + 1) %}
    reg [{{ width - 1 }}:0] start_rows;
    always @(posedge clk) case (u)
{% for words in start.rows.reshape(start.rows | length, -1) % 2 ** 16 %}
        {{ loop.index0 or "default" }}: start_rows <= {{ width }}'h{% for word in words[::-1] %}{{ "%04x" % word }}{% endfor %};
{% endfor %}
    endcase
{% endif %}
{% for r in range(rows) %}
    wire signed [31:0] start_sum{{ r }} = {% for i in range(n) %}$signed(start_rows[{{ 16 * (r * (n + 1) + i) }} +: 16]) * place{{ i }} + {% endfor %}$signed(start_rows[{{ 16 * (r * (n + 1) + n) }} +: 16]) * {{ half }};
{% endfor %}
    always @(posedge clk) begin
        if (tick == 1) begin
            in_box <= {% for i in range(n) %}q{{ i }} >= {{ limits.first[i] }} && q{{ i }} <= {{ limits.last[i] }}{{ " && " if not loop.last }}{% endfor %};
{% for i in range(n) if rows %}
            place{{ i }} <= above_start{{ i }}[{{ shift }} +: 16] - 16'd{{ half }};
{% endfor %}
        end
        if (tick == 2) may_start <= in_box{% for r in range(rows) %} && start_sum{{ r }} <= 0{% endfor %};
    end
