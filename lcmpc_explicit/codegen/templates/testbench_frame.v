// {{ mark }}; do not edit. Prints PASS or FAIL:
//   iverilog -g2005 -o tb {{ x }}.v testbench/{{ x }}_tb.v && vvp tb
module {{ x }}_tb;
    reg clk = 0, rst = 1, start = 0;
{% block inputs %}{% endblock %}
    reg [{{ m.bit_length() - 1 }}:0] applied, held = 0;
    wire valid;
    wire [{{ status_bits - 1 }}:0] status;
    wire [{{ m.bit_length() - 1 }}:0] mode;
    integer failed = 0, clocks;

    {{ x }}_controller dut (
{% block ports %}{% endblock %}
        .valid(valid), .status(status), .mode(mode)
    );
    always #1 clk = !clk;

{% block task %}{% endblock %}
            applied = u;
            start = 1;
            @(negedge clk) start = 0;
            for (clocks = 1; valid !== 1 && clocks < 200; clocks = clocks + 1) @(negedge clk);
            if (want_mode >= 0) held = want_mode;
            if (clocks != {{ latency }} || status !== want_status[{{ status_bits - 1 }}:0] || mode !== held) failed = failed + 1;
        end
    endtask

    initial begin
        @(negedge clk);
        @(negedge clk) rst = 0;
{% block checks %}{% endblock %}
        if (failed) $display("FAIL: %0d vectors", failed);
        else $display("PASS: {{ vectors | length }} vectors");
        $finish;
    end
endmodule
