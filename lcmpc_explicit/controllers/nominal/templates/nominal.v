// {{ mark }}; do not edit.
//
// problem      {{ problem.name | comment }}
// fingerprint  {{ problem.fingerprint }}
// controller   {{ controller.kind }}{{ extent }} {{ p }} phases; hash {{ hash }}
// proven       {{ claim }}
//
// Each count must measure the state itself, at the start of the sample. For a capacitor that is its
// own voltage, and not the one at its terminals, which includes the drop across its ESR.
{% for i in range(n) %}
// state {{ plant.states[i] | comment }} = {{ counts.gain[i] }} * count{{ i }} + {{ counts.offset[i] }}, for counts up to {{ counts.top[i] }}
{% endfor %}
//
// The inputs are taken at a rising edge with start high. Exactly {{ latency }} clocks later, counting that
// edge, valid is high for one clock; a new start before then abandons the lookup.
// status: 0 CERTIFIED, 1 UNCERTIFIED, 2 OUTSIDE, 3 INVALID. With 2 and 3, mode keeps its value.
{% if not adc %}
// The problem has no [adc]: give a state beyond the range as a count above its top, and never clamp it.
{% endif %}
{% if delay %}
// The delay is compensated: give the mode now applied, and the answer is for the next sample.
// A CERTIFIED answer also covers the present state and the sample in force.
{% endif %}
{% if delay or has_plan %}
// It remembers its last answers: start it at every sample, with the phase going up by one. Use rst before
// the first sample, and after one was missed, a CERTIFIED answer was not applied, or the state has jumped.
{% endif %}
{% include "opening.v" %}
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
{% include "timer.v" %}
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
{% include "start.v" %}
{% endif %}

{% block lookup %}
{% include "lookup.v" %}
{% endblock %}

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
{% block answer %}{% endblock %}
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
