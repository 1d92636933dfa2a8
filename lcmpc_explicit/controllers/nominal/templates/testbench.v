// {{ mark }}; do not edit. Prints PASS or FAIL:
//   iverilog -g2005 -o tb {{ x }}.v testbench/{{ x }}_tb.v && vvp tb
module {{ x }}_tb;
    reg clk = 0, rst = 1, start = 0;
    reg [{{ bits.count - 1 }}:0] count [0:{{ n - 1 }}];
    reg [{{ bits.phase - 1 }}:0] phase;
    reg [{{ bits.mode - 1 }}:0] applied, held = 0;
    wire valid;
    wire [1:0] status;
    wire [{{ bits.mode - 1 }}:0] mode;
    integer failed = 0, clocks;

    {{ x }}_controller dut (
        .clk(clk), .rst(rst), .start(start), .phase(phase),{{ " .applied(applied)," if delay }}
{% for i in range(n) %}
        .count{{ i }}(count[{{ i }}]),
{% endfor %}
        .valid(valid), .status(status), .mode(mode)
    );
    always #1 clk = !clk;

    task check(input integer {% for i in range(n) %}c{{ i }}, {% endfor %}j, want_mode, want_status, u);
        begin
{% for i in range(n) %}
            count[{{ i }}] = c{{ i }};
{% endfor %}
            phase = j;
            applied = u;
            start = 1;
            @(negedge clk) start = 0;
            for (clocks = 1; valid !== 1 && clocks < 200; clocks = clocks + 1) @(negedge clk);
            if (want_mode >= 0) held = want_mode;
            if (clocks != {{ latency }} || status !== want_status[1:0] || mode !== held) failed = failed + 1;
        end
    endtask

    initial begin
        @(negedge clk);
        @(negedge clk) rst = 0;
{% if block %}
{% for row in run_vectors.tolist() %}
{% if row[n] >= 0 %}
        rst = 1; held = 0; phase = {{ row[n] }}; @(negedge clk) rst = 0;
{% else %}
        phase = phase == {{ p - 1 }} ? 0 : phase + 1;
{% endif %}
        check({{ row[:n] | join(", ") }}, phase, {{ row[n + 2] }}, {{ row[n + 3] }}, {{ row[n + 1] }});
{% endfor %}
{% endif %}
{% for row in ([] if block else count_vectors.tolist()) %}
        check({{ row | join(", ") }}, {{ applied[loop.index0] if delay else 0 }});
{% endfor %}
        if (failed) $display("FAIL: %0d vectors", failed);
        else $display("PASS: {{ (run_vectors if block else count_vectors) | length }} vectors");
        $finish;
    end
endmodule
