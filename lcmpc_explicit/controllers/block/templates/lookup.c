{% set answers = block.claim | length %}
/* A link below {{ answers }} is an answer. Any other is a node, which halves its box along an axis. */
static const uint{{ link_bits }}_t roots[PERIOD] = {{ block.roots[schedule.root] | initializer }};
static const uint{{ link_bits }}_t children[][2] = {{ children | initializer }};
static const uint8_t axes[] = {{ axes | initializer }}; /* two in a byte */

/* An answer's sequence, plus 1; 0 for none. Bit 0 of its claim keeps a run CERTIFIED, and bit
 * offset + 1 lets one start. */
static const uint{{ sequence_bits }}_t sequence_of[] = {{ (block.sequence + 1) | initializer }};
static const uint{{ claim_bits }}_t claims[] = {{ block.claim | initializer }};
static const uint8_t sequences[][{{ packed.shape[1] }}] = {{ packed | initializer }}; /* {{ block.mode_bits }} bits a mode */

/* How far each phase lies past that of a lookup, and the length of a block from there. */
static const uint8_t offsets[PERIOD] = {{ schedule.offset | initializer }};
static const uint8_t lengths[PERIOD] = {{ lengths | initializer }};

/* Each halving uses up the top bit of an index. This ends within {{ steps }} rounds. */
static uint32_t answer(uint32_t *cell, unsigned phase)
{
    int32_t node = (int32_t)roots[phase] - {{ answers }};
{% for i in range(n) if block.bits[i] %}
    cell[{{ i }}] <<= {{ 32 - block.bits[i] }};
{% endfor %}
    while (node >= 0) {
        uint32_t *index = cell + (axes[node >> 1] >> 4 * (node & 1) & 15);
        node = (int32_t)children[node][*index >> 31] - {{ answers }};
        *index <<= 1;
    }
    return (uint32_t)(node + {{ answers }});
}

void {{ x }}_reset({{ x }}_plan *plan)
{
    plan->sequence = plan->place = plan->end = plan->status = -1;
}

/* A block without proof is finished, unless one with a proof can take over. */
static int advance({{ x }}_plan *plan, int refusal, uint32_t *cell, unsigned phase, int may_start, uint8_t *mode)
{
    const int running = plan->place < plan->end, trusted = plan->status == {{ X }}_CERTIFIED;
    unsigned bit;
    if (!refusal && !(running && trusted)) {
        const uint32_t found = answer(cell, phase), claim = claims[found];
        const int proven = (trusted && !offsets[phase] && (claim & 1u)) || (may_start && (claim >> offsets[phase] & 2u));
        if (proven || !running) {
            plan->sequence = (int16_t)(sequence_of[found] - 1);
            plan->place = 0;
            plan->end = lengths[phase];
        }
        plan->status = proven ? {{ X }}_CERTIFIED : {{ X }}_UNCERTIFIED;
    }
    if (refusal || plan->sequence < 0) {
        plan->end = -1;
        return plan->status = (int16_t)(refusal ? refusal : {{ X }}_OUTSIDE);
    }
    bit = (unsigned)plan->place++ * {{ block.mode_bits }}u;
    *mode = (uint8_t)(sequences[plan->sequence][bit >> 3] >> (bit & 7u) & {{ 2 ** block.mode_bits - 1 }});
    return plan->status;
}

int {{ x }}_step({{ x }}_plan *plan, const float *x, unsigned phase, uint8_t *mode)
{
    uint32_t cell[N];
    return advance(plan, locate(x, phase, cell), cell, phase, 1, mode);
}

static int first_step(const float *x, unsigned phase, uint8_t *mode)
{
    {{ x }}_plan plan;
    {{ x }}_reset(&plan);
    return {{ x }}_step(&plan, x, phase, mode);
}

{% include "readings.c" %}
void {{ x }}_init({{ x }}_state *state, unsigned phase)
{
    state->phase = phase;
    state->last = 0;
    {{ x }}_reset(&state->plan);
}

int {{ x }}_control({{ x }}_state *state, const int32_t *counts, uint8_t applied, uint8_t *mode)
{
    uint32_t cell[N];
    const unsigned phase = state->phase;
    int status;
{% if delay %}
    int32_t next[N];
{% endif %}
    if (phase < PERIOD && ++state->phase == PERIOD) state->phase = 0;
{% if delay %}
    if (applied != state->last) {{ x }}_reset(&state->plan); /* its last answer was not applied */
    status = {{ x }}_predict_counts(counts, phase, applied, next);
    if (!status) status = locate_counts(next, state->phase, cell);
{% else %}
    (void)applied;
    status = locate_counts(counts, phase, cell);
{% endif %}
{% if delay %}
    status = advance(&state->plan, status, cell, state->phase, state->plan.status == {{ X }}_CERTIFIED || {{ x }}_may_start_counts(counts, applied), mode);
{% else %}
    /* No run starts from a reading that may have saturated. */
    status = advance(&state->plan, status, cell, phase, !on_rail(counts), mode);
{% endif %}
    if (status <= {{ X }}_UNCERTIFIED) state->last = *mode;
    return status;
}
