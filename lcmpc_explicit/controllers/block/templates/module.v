{% extends "nominal.v" %}
{% block note %}
// It remembers its block: start it at every sample, with the phase going up by one. Use rst before the
// first sample, and after one was missed, a CERTIFIED answer was not applied, or the state has jumped.
{% endblock %}

{% block answer %}
            else if (outside || next_sequence == 0) status <= 2;
            else begin
                status <= next_trusted ? 0 : 1;
                mode <= next_mode;
            end
{% endblock %}
