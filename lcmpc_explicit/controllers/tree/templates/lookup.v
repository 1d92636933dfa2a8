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
