{% extends "nominal.h" %}
{% block before_control %}
#define {{ X }}_BLOCK {{ schedule.length }} /* the most samples from one lookup to the next */

/* The block that is under way. Its status rests on every answer having been applied, and it
 * does not notice a jump in the state that stays within the table. */
typedef struct {
    int16_t sequence, place, end, status;
} {{ x }}_plan;

{% endblock %}

{% block state %}
    int last;       /* the last mode that was given */
    {{ x }}_plan plan;
{% endblock %}

{% block lookup %}{% endblock %}

{% block reset_note %}

 * Call it again after a sample without a step, an answer that was not applied, or a jump in the state.{% endblock %}
