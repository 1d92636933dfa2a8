{% set answers = block.claim | length %}
{% set link = bits.link %}
{% set sequence_bits = (block.sequences | length).bit_length() %}
{% set claim_bits = schedule.offset.max() + 2 %}
{% macro fill(name, width, values) %}
{% for row in values | batch(128) %}{% set base = loop.index0 * 128 %}
    initial begin{% for value in row %} {{ name }}[{{ base + loop.index0 }}] = {{ width }}'h{{ "%x" % value }};{% endfor %} end
{% endfor %}
{% endmacro %}
    // A link is the address of {axis, low half, high half}, and each halving uses up the top bit of
    // an index. A link below {{ answers }} is an answer and leads back to itself, so every walk is as long.
    reg [{{ bits.axis + 2 * link - 1 }}:0] nodes [0:{{ node_words | length - 1 }}];
    reg [{{ bits.axis + 2 * link - 1 }}:0] node;
    reg [{{ link - 1 }}:0] root;
    reg [7:0] offset, length;
    always @* case (j)
{% for phase in range(p) %}
        {{ phase or "default" }}: begin root = {{ block.roots[schedule.root[phase]] }}; offset = {{ schedule.offset[phase] }}; length = {{ lengths[phase] }}; end
{% endfor %}
    endcase
    wire [{{ bits.axis - 1 }}:0] axis = node[{{ 2 * link }} +: {{ bits.axis }}];
{% for i in range(n) %}
    reg [15:0] index{{ i }};
{% endfor %}
    wire high = {% for i in range(1, n) %}axis == {{ i }} ? index{{ i }}[15] : {% endfor %}index0[15];
    wire [{{ link - 1 }}:0] code = high ? node[0 +: {{ link }}] : node[{{ link }} +: {{ link }}];
    always @(posedge clk) begin
        node <= nodes[tick == {{ 2 + delay }} ? root : code];
{% for i in range(n) %}
        index{{ i }} <= tick == {{ 2 + delay }} ? cell{{ i }} << {{ 16 - block.bits[i] }} : index{{ i }} << (axis == {{ i }});
{% endfor %}
    end

    // An answer is {claim, sequence + 1}. Bit 0 of the claim keeps a run CERTIFIED, and bit offset + 1
    // lets one start. A block without proof is finished, unless one with a proof can take over.
    reg [{{ claim_bits + sequence_bits - 1 }}:0] answers [0:{{ answers - 1 }}];
    reg [{{ block.mode_bits * schedule.length - 1 }}:0] sequences [0:{{ block.sequences | length }}];
    reg [{{ claim_bits - 1 }}:0] claim;
    reg [{{ sequence_bits - 1 }}:0] found, sequence_now;
    reg [{{ block.mode_bits * schedule.length - 1 }}:0] modes;
    reg [7:0] place, left;
    reg {{ "on_rail, " if not delay }}obeyed;
    wire running = obeyed && left != 0;
    wire trusted = obeyed && status == 0;
    wire proven = (trusted && offset == 0 && claim[0]) || ({{ "(trusted || may_start)" if delay else "!on_rail" }} && claim[offset + 1]);
    wire replan = !running || (!trusted && proven);
    wire next_trusted = !replan ? trusted : proven;
    wire [{{ sequence_bits - 1 }}:0] next_sequence = replan ? found : sequence_now;
    wire [7:0] next_place = replan ? 0 : place;
    wire [{{ bits.mode - 1 }}:0] next_mode = modes[next_place * {{ block.mode_bits }} +: {{ block.mode_bits }}];
    always @(posedge clk) begin
        {claim, found} <= answers[code < {{ answers }} ? code : 0];
        modes <= sequences[next_sequence];
        if (rst) left <= 0;
        else if (start) begin
{% if not delay %}
            on_rail <= {% for i in range(n) %}count{{ i }} == 0 || count{{ i }} == {{ counts.top[i] }}{{ " || " if not loop.last }}{% endfor %};
{% endif %}
            obeyed <= tick == 0{{ " && applied == mode" if delay }};
        end else if (tick == {{ latency - 1 }}) begin
            sequence_now <= next_sequence;
            place <= next_place + 1;
            left <= invalid || outside || next_sequence == 0 ? 0 : (replan ? length : left) - 1;
        end
    end
{{ fill("nodes", bits.axis + 2 * link, node_words) }}{{ fill("answers", claim_bits + sequence_bits, (block.claim.astype("int64") * 2 ** sequence_bits + block.sequence + 1).tolist()) }}{{ fill("sequences", block.mode_bits * schedule.length, sequence_words) }}
