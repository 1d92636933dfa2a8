    // An answer is 2 * (mode + 1) + proven; 0 means no mode.
    reg [{{ bits.link - 1 }}:0] answers [0:{{ answers | length - 1 }}];
    reg [{{ bits.link - 1 }}:0] code;
    always @(posedge clk) code <= answers[{{ "(" * n }}j{% for i in range(n) %} * {{ grid.cells[i] }} + cell{{ i }}){% endfor %}];
{% for row in answers | batch(256) %}{% set base = loop.index0 * 256 %}
    initial begin{% for code in row %} answers[{{ base + loop.index0 }}] = {{ code }};{% endfor %} end
{% endfor %}
