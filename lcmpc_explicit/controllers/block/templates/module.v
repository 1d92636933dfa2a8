{% extends "nominal.v" %}
{% block answer %}
            else if (outside || next_sequence == 0) status <= 2;
            else begin
                status <= next_trusted ? 0 : 1;
                mode <= next_mode;
            end
{% endblock %}
