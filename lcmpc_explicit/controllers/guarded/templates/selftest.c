{% extends "nominal_selftest.c" %}
