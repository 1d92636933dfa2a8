{% extends "nominal.h" %}
{% block state %}
    int status;     /* of the last answer */
{% if delay %}
    int last;       /* its mode */
{% endif %}
{% endblock %}
