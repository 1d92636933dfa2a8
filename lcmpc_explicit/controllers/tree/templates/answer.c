{% if as_code %}
{% macro go(link) %}{{ "return %du" % link if link < tree.codes else "goto node%d" % (link - tree.codes) }};{% endmacro %}
/* A node leads only to nodes of lower numbers, so this ends within {{ steps }} comparisons. */
#if defined(__GNUC__)
__attribute__((noinline))
#endif
static uint32_t answer(const uint32_t *cell, unsigned phase)
{
{% for i in range(n) if i in tree.axis %}
    const uint32_t at{{ i }} = cell[{{ i }}];
{% else %}
    (void)cell;
{% endfor %}
    switch (phase) {
{% for link in tree.roots.tolist() %}
    {{ "default" if loop.last else "case %d" % loop.index0 }}: {{ go(link) }}
{% endfor %}
    }
{% for k in range(tree.axis | length) | reverse %}
node{{ k }}: if (at{{ tree.axis[k] }} <= {{ tree.threshold[k] }}u) {{ go(tree.children[k][0]) }} else {{ go(tree.children[k][1]) }}
{% endfor %}
}
{% else %}
/* A link below {{ tree.codes }} is an answer; any other is a node. A split is threshold << {{ tree.axis_bits }} | axis. */
static const uint{{ 8 * tree.link_bytes }}_t roots[PERIOD] = {{ tree.roots | initializer }};
static const uint{{ 8 * tree.split_bytes }}_t splits[] = {{ splits | initializer }};
static const uint{{ 8 * tree.link_bytes }}_t children[][2] = {{ children | initializer }};

/* Children come before their parents, so this ends within {{ steps }} rounds. */
static uint32_t answer(const uint32_t *cell, unsigned phase)
{
    intptr_t node = (intptr_t)roots[phase] - {{ tree.codes }};
    while (node >= 0) {
        uint32_t split = splits[node];
        const uint{{ 8 * tree.link_bytes }}_t *pair = children[node];
        if (cell[split & {{ 2 ** tree.axis_bits - 1 }}u] > split >> {{ tree.axis_bits }}) pair++;
        node = (intptr_t)*pair - {{ tree.codes }};
    }
    return (uint32_t)(node + {{ tree.codes }});
}
{% endif %}
