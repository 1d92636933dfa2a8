// {{ mark }}; do not edit. Prints PASS or FAIL:
//   iverilog -g2005 -o tb {{ x }}.v testbench/{{ x }}_tb.v && vvp tb
module {{ x }}_tb;
    reg clk = 0, rst = 1, start = 0;
{% for i in range(n) %}
    reg [{{ count_bits - 1 }}:0] count{{ i }};
{% endfor %}
{% for set_point in set_points %}
    reg [{{ places - 1 }}:0] set_point{{ loop.index0 }};
{% endfor %}
    reg [{{ m.bit_length() - 1 }}:0] applied, held = 0;
    wire valid;
    wire [2:0] status;
    wire [{{ m.bit_length() - 1 }}:0] mode;
    integer failed = 0, clocks;

    {{ x }}_controller dut (
        .clk(clk), .rst(rst), .start(start),{{ " .applied(applied)," if delay }}
{% for i in range(n) %}
        .count{{ i }}(count{{ i }}),
{% endfor %}
{% for set_point in set_points %}
        .set_point{{ loop.index0 }}(set_point{{ loop.index0 }}),
{% endfor %}
        .valid(valid), .status(status), .mode(mode)
    );
    always #1 clk = !clk;

    task check(input integer {% for i in range(n) %}c{{ i }}, {% endfor %}{% for set_point in set_points %}s{{ loop.index0 }}, {% endfor %}u, want_mode, want_status);
        begin
{% for i in range(n) %}
            count{{ i }} = c{{ i }};
{% endfor %}
{% for set_point in set_points %}
            set_point{{ loop.index0 }} = s{{ loop.index0 }};
{% endfor %}
            applied = u;
            start = 1;
            @(negedge clk) start = 0;
            for (clocks = 1; valid !== 1 && clocks < 200; clocks = clocks + 1) @(negedge clk);
            if (want_mode >= 0) held = want_mode;
            if (clocks != {{ latency }} || status !== want_status[2:0] || mode !== held) failed = failed + 1;
        end
    endtask

    initial begin
        @(negedge clk);
        @(negedge clk) rst = 0;
{% for row in vectors.tolist() %}
        check({{ row | join(", ") }});
{% endfor %}
        if (failed) $display("FAIL: %0d vectors", failed);
        else $display("PASS: {{ vectors | length }} vectors");
        $finish;
    end
endmodule
