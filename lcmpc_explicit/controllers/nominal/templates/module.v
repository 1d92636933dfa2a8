// {{ mark }}; do not edit.
//
// problem      {{ problem.name | comment }}
// fingerprint  {{ problem.fingerprint }}
// controller   {{ controller.kind }}{{ ", for" if block else ", on %s cells and" % grid }} {{ p }} phases; hash {{ hash }}
// proven       {{ claim }}
{% for i in range(n) %}
// state {{ plant.states[i] | comment }} = {{ counts.gain[i] }} * count{{ i }} + {{ counts.offset[i] }}, for counts up to {{ counts.top[i] }}
{% endfor %}
//
// The inputs are taken at a rising edge with start high. Exactly {{ latency }} clocks later, counting that
// edge, valid is high for one clock; a new start before then abandons the lookup.
// status: 0 CERTIFIED, 1 UNCERTIFIED, 2 OUTSIDE, 3 INVALID. With 2 and 3, mode keeps its value.
{% if block %}
// It remembers its block: start it at every sample, with the phase going up by one. Use rst before the
// first sample, and after one was missed, a CERTIFIED answer was not applied, or the state has jumped.
{% endif %}
{% if not adc %}
// The problem has no [adc]: give a state beyond the range as a count above its top, and never clamp it.
{% endif %}
{% if delay %}
// The delay is compensated: give the mode now applied, and the answer is for the next sample.
{% endif %}
{% for paragraph in remarks %}
//
{% for line in paragraph | prose %}
// {{ line }}
{% endfor %}
{% endfor %}
module {{ x }}_controller (
    input wire clk,
    input wire rst,
    input wire start,
{% for i in range(n) %}
    input wire [{{ bits.count - 1 }}:0] count{{ i }},
{% endfor %}
    input wire [{{ bits.phase - 1 }}:0] phase,
{% if delay %}
    input wire [{{ bits.mode - 1 }}:0] applied,
{% endif %}
    output reg valid,
    output reg [1:0] status,
    output reg [{{ bits.mode - 1 }}:0] mode
);
    reg [{{ latency.bit_length() - 1 }}:0] tick;  // clocks since start; 0 when idle
    localparam [31:0] CONTROLLER_HASH = 32'h{{ hash }};
    reg invalid, outside;
    reg [{{ bits.phase - 1 }}:0] j;
{% for i in range(n) %}
    reg [{{ bits.count - 1 }}:0] q{{ i }};
    reg [{{ bits.index - 1 }}:0] cell{{ i }};
    wire [63:0] position{{ i }} = q{{ i }} * 64'd{{ counts.times[i] }} {{ "+" if counts.plus[i] >= 0 else "-" }} 64'd{{ counts.plus[i] | abs }};
{% endfor %}
{% if delay %}

    reg [{{ bits.mode - 1 }}:0] u;
{% for i in range(n) %}
    reg [63:0] {% for k in range(n) %}a{{ i }}_{{ k }}, {% endfor %}b{{ i }};
    wire [63:0] next{{ i }} = {% for k in range(n) %}a{{ i }}_{{ k }} * q{{ k }} + {% endfor %}b{{ i }};
{% endfor %}
    always @* case ({{ "{j, u}" if counts.b | length > 1 else "u" }})
{% for row in counts.b.view("uint64") %}{% set source = loop.index0 %}
{% for u in range(m) %}
        {{ "default" if source + u == 0 else source * 2 ** bits.mode + u }}: begin{% for i in range(n) %} b{{ i }} = 64'd{{ row[u][i] }};{% for k in range(n) %} a{{ i }}_{{ k }} = 64'd{{ counts.A.view("uint64")[u][i][k] }};{% endfor %}{% endfor %} end
{% endfor %}
{% endfor %}
    endcase
{% endif %}

{% if counts.basin %}
    // The test of the terminal cost, in three clocks: the rows and the centre, the sums, their squares.
    reg [{{ 32 * n * (n + 1) - 1 }}:0] ellipsoids [0:{{ p - 1 }}];
    reg [{{ 32 * n * (n + 1) - 1 }}:0] ellipsoid;
    reg in_basin;
{% for i in range(n) %}
    wire [31:0] above{{ i }} = q{{ i }} - 32'd{{ counts.first[i] }};
    wire signed [31:0] z{{ i }} = (above{{ i }} << {{ counts.basin.shift[i] }}) - ellipsoid[{{ 32 * (n * n + i) }} +: 32];
{% endfor %}
{% for i in range(n) %}
    reg signed [63:0] sum{{ i }};
    wire [63:0] size{{ i }} = sum{{ i }} < 0 ? -sum{{ i }} : sum{{ i }};
    wire [63:0] square{{ i }} = size{{ i }}[{{ level_shift }} +: 30] * size{{ i }}[{{ level_shift }} +: 30];
{% endfor %}
    always @(posedge clk) begin
        ellipsoid <= ellipsoids[j < {{ p }} ? j : 0];
{% for i in range(n) %}
        sum{{ i }} <= {% for k in range(i, n) %}$signed(ellipsoid[{{ 32 * (n * i + k) }} +: 32]) * z{{ k }}{{ " + " if not loop.last }}{% endfor %};
{% endfor %}
        in_basin <= {% for i in range(n) %}square{{ i }}{{ " + " if not loop.last }}{% endfor %} <= 64'd{{ counts.basin.level }};
    end
    initial begin
{% for words in counts.basin.ellipsoid.reshape(p, -1) % 2 ** 32 %}
        ellipsoids[{{ loop.index0 }}] = {{ 32 * n * (n + 1) }}'h{% for word in words[::-1] %}{{ "%08x" % word }}{% endfor %};
{% endfor %}
    end

{% endif %}
{% if block %}
{% include "blocks.v" %}
{% elif tree %}
    // An answer is 2 * (mode + 1) + proven; 0 means no mode.
{% set width = bits.axis + bits.index + 2 * bits.link %}
    // A link below {{ tree.codes }} is an answer; any other is the address of {axis, threshold, left, right}.
    reg [{{ width - 1 }}:0] nodes [0:{{ tree.codes + tree.axis | length - 1 }}];
    reg [{{ width - 1 }}:0] node;
    reg [{{ bits.link - 1 }}:0] root;
    reg [{{ bits.index - 1 }}:0] index;
    always @* case (j)
{% for link in tree.roots %}
        {{ "default" if loop.first else loop.index0 }}: root = {{ link }};
{% endfor %}
    endcase
    always @* case (node[{{ width - 1 }}:{{ width - bits.axis }}])
{% for i in range(n) %}
        {{ i or "default" }}: index = cell{{ i }};
{% endfor %}
    endcase
    wire [{{ bits.link - 1 }}:0] code = index > node[{{ width - bits.axis - 1 }}:{{ 2 * bits.link }}] ? node[{{ bits.link - 1 }}:0] : node[{{ 2 * bits.link - 1 }}:{{ bits.link }}];
    always @(posedge clk) node <= nodes[tick == {{ 1 + delay }} ? root : code];
    initial begin  // an answer's own entry leads back to it, so every walk takes the same time
{% for k in range(tree.codes) %}
        nodes[{{ k }}] = {{ width }}'d{{ k * 2 ** bits.link + k }};
{% endfor %}
{% for left, right in tree.children.tolist() %}
        nodes[{{ tree.codes + loop.index0 }}] = {{ "{" }}{{ bits.axis }}'d{{ tree.axis[loop.index0] }}, {{ bits.index }}'d{{ tree.threshold[loop.index0] }}, {{ bits.link }}'d{{ left }}, {{ bits.link }}'d{{ right }}};
{% endfor %}
    end
{% else %}
    // An answer is 2 * (mode + 1) + proven; 0 means no mode.
    reg [{{ bits.link - 1 }}:0] answers [0:{{ answers | length - 1 }}];
    reg [{{ bits.link - 1 }}:0] code;
    always @(posedge clk) code <= answers[{{ "(" * n }}j{% for i in range(n) %} * {{ grid.cells[i] }} + cell{{ i }}){% endfor %}];
{% for row in answers | batch(256) %}{% set base = loop.index0 * 256 %}
    initial begin{% for code in row %} answers[{{ base + loop.index0 }}] = {{ code }};{% endfor %} end
{% endfor %}
{% endif %}

    always @(posedge clk) begin
        valid <= 0;
        if (rst) begin
            tick <= 0;
            status <= 3;
            mode <= 0;
        end else if (start) begin
            tick <= 1;
            j <= phase;
            outside <= 0;
            invalid <= phase >= {{ p }}{% for i in range(n) %} || count{{ i }} > {{ counts.top[i] }}{% endfor %}{{ " || applied >= %d" % m if delay }};
{% for i in range(n) %}
            q{{ i }} <= count{{ i }};
{% endfor %}
{% if delay %}
            u <= applied;
{% endif %}
        end else if (tick == {{ latency - 1 }}) begin
            tick <= 0;
            valid <= 1;
            if (invalid) status <= 3;
{% if block %}
            else if (outside || next_sequence == 0) status <= 2;
            else begin
                status <= next_trusted ? 0 : 1;
                mode <= next_mode;
            end
{% else %}
            else if (outside || code < 2) status <= 2;
            else begin
                status <= {{ "code[0] || in_basin ? 0 : 1" if counts.basin else "1" if basin else "code[0] ? 0 : 1" }};
                mode <= (code >> 1) - 1;
            end
{% endif %}
        end else if (tick != 0) begin
            tick <= tick + 1;
{% if delay %}
            if (tick == 1) begin
                j <= j == {{ p - 1 }} ? 0 : j + 1;
                outside <= 0{% for i in range(n) %} || next{{ i }}[63:{{ shift }}] > {{ counts.top[i] }}{% if adc %} || q{{ i }} == 0 || q{{ i }} == {{ counts.top[i] }}{% endif %}{% endfor %};
{% for i in range(n) %}
                q{{ i }} <= next{{ i }}[{{ shift + bits.count - 1 }}:{{ shift }}];
{% endfor %}
            end
{% endif %}
            if (tick == {{ 1 + delay }}) begin
                outside <= outside{% for i in range(n) %} || q{{ i }} < {{ counts.first[i] }} || q{{ i }} > {{ counts.last[i] }}{% endfor %};
{% for i in range(n) %}
                cell{{ i }} <= position{{ i }}[{{ shift + bits.index - 1 }}:{{ shift }}];
{% endfor %}
            end
        end
    end
endmodule
