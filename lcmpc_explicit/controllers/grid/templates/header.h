{% extends "nominal.h" %}
{% block state %}
    int status;     /* of the last answer */
{% endblock %}
