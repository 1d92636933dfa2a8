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
