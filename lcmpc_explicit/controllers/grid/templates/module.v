{% extends "nominal.v" %}
{% block lookup %}
{% if delay %}
    // The last answer covers the sample in force if it was CERTIFIED and has been applied.
    reg trusted;
    always @(posedge clk) if (start) trusted <= tick == 0 && status == 0 && applied == mode && phase == j;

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
{{ super() }}{% endblock %}

{% block answer %}
            else if (outside || code < 2) status <= 2;
            else begin
                status <= {{ "!(trusted || may_start) ? 1 : " if delay }}{{ "code[0] || in_basin ? 0 : 1" if counts.basin else "1" if basin else "code[0] ? 0 : 1" }};
                mode <= (code >> 1) - 1;
            end
{% endblock %}
