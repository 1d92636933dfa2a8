static const uint8_t answers[] = {{ controller.answers().ravel() | initializer }};

static uint32_t answer(const uint32_t *cell, unsigned phase)
{
    uint32_t at = phase;
{% for i in range(n) %}
    at = at * {{ grid.cells[i] }}u + cell[{{ i }}];
{% endfor %}
    return answers[at];
}
