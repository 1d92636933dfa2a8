{% macro stages(clock, list, condition="") %}
{% for stage in list %}{% set clock.now = clock.now + 1 %}
                {{ clock.now }}: {{ condition }}begin
{% for name, value in stage.items() %}
                    {{ name }} <= {{ value }};
{% endfor %}
                end
{% endfor %}
{% endmacro %}
{% macro gains(name, selector, table) %}
{% if table.size %}
    reg signed [31:0] {% for column in table.T %}{{ name }}{{ loop.index0 }}{{ ", " if not loop.last }}{% endfor %};
    always @* case ({{ selector }})
{% for row in table.tolist() %}
        {{ loop.index0 or "default" }}: begin{% for value in row %} {{ name }}{{ loop.index0 }} = {{ value }};{% endfor %} end
{% endfor %}
    endcase
{% endif %}
{% endmacro %}
{% macro memory(name, bits, values) %}
    reg [{{ bits - 1 }}:0] {{ name }} [0:{{ values | length - 1 }}];
{% for row in values | batch(128) %}{% set base = loop.index0 * 128 %}
    initial begin{% for value in row %} {{ name }}[{{ base + loop.index0 }}] = {{ value }};{% endfor %} end
{% endfor %}
{% endmacro %}
{% macro measure(clock, program, one) %}
{% set clock.now = clock.now + 1 %}
                {{ clock.now }}: if (({{ program.sense | join(" | ") }}) >>> {{ one.bit_length() - 1 }} != 0) refusal <= 2;
                else begin
{% for name, value in program.measure.items() %}
                    {{ name }} <= {{ value }};
{% endfor %}
                end
{% endmacro %}
