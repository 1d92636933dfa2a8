{% macro assign(statements) %}
{% for variable, value in statements %}
                    {{ written(variable) }} <= {{ written(value) }};
{% endfor %}
{% endmacro %}
{% set mode_bits = m.bit_length() %}
// {{ mark }}; do not edit.
//
// problem      {{ problem.name | comment }}
// fingerprint  {{ problem.fingerprint }}
// controller   regulator; hash {{ hash }}
// proven       {{ claim }}
{% for i in channels %}
// {{ readings[i] | comment }} = {{ adc.gain[i] }} * count{{ i }} + {{ adc.offset[i] }}, for counts up to {{ reader.top[i] }}
{% endfor %}
{% for name, c, least, scale in set_points %}
// set_point{{ loop.index0 }} is {{ name | comment }}: 0 is {{ problem.ranges[name][0] }}, and {{ one }} would be {{ problem.ranges[name][1] }}
{% endfor %}
//
// Raise start for one clock at every sample; the inputs are taken at that rising edge. Exactly {{ latency }}
// clocks later, counting that edge, valid is high for one clock. A start before then is ignored.
// Use rst before the first sample, and after one was missed, an answer was not applied, or the state has jumped.
// status: 4 SAFE, 1 UNCERTIFIED, 2 OUTSIDE, 3 INVALID. With 2 and 3, mode keeps its value.
{% if delay %}
// Give the mode now applied; the answer is for the next sample.
{% endif %}
{% include "opening.v" %}
{% for i in channels %}
    input wire [{{ count_bits - 1 }}:0] count{{ i }},
{% endfor %}
{% for set_point in set_points %}
    input wire [{{ places - 1 }}:0] set_point{{ loop.index0 }},
{% endfor %}
{% if delay %}
    input wire [{{ mode_bits - 1 }}:0] applied,
{% endif %}
    output reg valid,
    output reg [2:0] status,
    output reg [{{ mode_bits - 1 }}:0] mode
);
{% include "timer.v" %}
    localparam [31:0] CONTROLLER_HASH = 32'h{{ hash }};

    // Numbers have {{ places }} binary places. A state is its share of the box, and a condition of its range.
    function signed [31:0] high(input signed [63:0] sum);
        high = sum[63:32];
    endfunction
    function signed [31:0] clamp(input signed [31:0] value, least, most);
        clamp = value < least ? least : value > most ? most : value;
    endfunction

    reg [{{ latency.bit_length() - 1 }}:0] tick;  // clocks since start; 0 when idle
    reg [1:0] refusal;
    reg signed [31:0] {% for c in channels %}above{{ c }}, {% endfor %}{{ program.kept | join(", ") }};
    reg signed [31:0] {% for name, value in program.locals.items() if value.kind not in ("row", "point") %}{{ name }}{{ ", " if not loop.last }}{% endfor %};
{% for name, value in program.locals.items() if value.kind == "row" %}
    reg [{{ 16 * program.tables[value.detail].values.shape[1] - 1 }}:0] {{ name }};
{% endfor %}
    reg signed [31:0] earlier;  // the mode in force, or without a delay the last answer
    wire running = status == 4 || status == 1;
    wire trusted = status == 4 && earlier == mode;

{% for name, table in gains.items() if table.size %}
    reg signed [31:0] {% for column in table.T %}{{ name }}{{ loop.index0 }}{{ ", " if not loop.last }}{% endfor %};
    always @* case ({{ written(program.pointers[name]) }})
{% for row in table.tolist() %}
        {{ loop.index0 or "default" }}: begin{% for value in row %} {{ name }}{{ loop.index0 }} = {{ value }};{% endfor %} end
{% endfor %}
    endcase

{% endfor %}
{% for name, table in program.tables.items() %}
{% set bits = 8 * table.entry_bytes * table.values[0].size %}
    // {{ table.meaning }}
    reg [{{ bits - 1 }}:0] {{ name }} [0:{{ table.values | length - 1 }}];
{% for batch in table.values.tolist() | batch(64) %}{% set base = loop.index0 * 64 %}
    initial begin{% for value in batch %} {{ name }}[{{ base + loop.index0 }}] = {% if value is number %}{{ value }}{% else %}{{ bits }}'h{% for entry in value[::-1] %}{{ "%04x" % entry }}{% endfor %}{% endif %};{% endfor %} end
{% endfor %}

{% endfor %}
    always @(posedge clk) begin
        valid <= 0;
        if (rst) begin
            tick <= 0;
            status <= 3;
            mode <= 0;
{% for name, first in program.kept.items() %}
            {{ name }} <= {{ first }};
{% endfor %}
        end else if (tick == 0) begin
            if (start) begin
                tick <= 1;
                earlier <= {{ "applied" if delay else "mode" }};
                refusal <= {% for i in channels %}count{{ i }} > {{ reader.top[i] }}{{ " || " if not loop.last }}{% endfor %}{{ " || applied >= %d" % m if delay }} ? 3
                    : {% for i in channels %}count{{ i }} < {{ scaling.first[i] }} || count{{ i }} > {{ scaling.last[i] }}{{ " || " if not loop.last }}{% endfor %} ? 2 : 0;
{% for i in channels %}
                above{{ i }} <= count{{ i }} - {{ scaling.first[i] }};
{% endfor %}
{% for name, c, least, scale in set_points %}
                condition{{ c }} <= {8'd0, set_point{{ loop.index0 }}};
{% endfor %}
            end
        end else begin
            tick <= tick + 1;
            if (refusal == 0) case (tick)
                1: begin
{{ assign(program.sense) }}                end
{% for statements in clocks %}
                {{ loop.index + 1 }}: {% if loop.first %}if (({% for i in range(n) %}x{{ i }}{{ " | " if not loop.last }}{% endfor %}) >>> {{ places }} != 0) refusal <= 2;
                else {% endif %}begin
{{ assign(statements) }}                end
{% endfor %}
                default: ;
            endcase
            if (tick == {{ latency - 1 }}) begin
                tick <= 0;
                valid <= 1;
                status <= refusal != 0 ? refusal : safe ? 4 : 1;
                if (refusal == 0) mode <= answer;
            end
        end
    end
endmodule
