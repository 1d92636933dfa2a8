{% extends "nominal.h" %}
{% block lookup_note %}

 * The proof needs the kept sequence, so this never answers CERTIFIED; the step function does.{% endblock %}

{% block before_plan %}
#define {{ X }}_HORIZON {{ problem.horizon }}

/* The sequence kept from one sample to the next. */
typedef struct {
    int8_t modes[{{ X }}_HORIZON];
} {{ x }}_plan;

{% endblock %}
