/* A board around an exported regulator: a centre-aligned counter with dead time, the power stage
 * in continuous time, and an ADC. tests/support/pulsing.py compiles it, and gives it the equations.
 *
 * Time is measured in switching periods. Of the export, this uses only lcmpc_init, lcmpc_control,
 * lcmpc_compare and the macros that describe the timer and the statuses.
 */
#include <math.h>
#include <string.h>

#include "lcmpc.h"

#if STATES != LCMPC_STATES || INPUTS != LCMPC_INPUTS || SENSORS != LCMPC_READINGS
#error "The export is not of this problem file."
#endif

#define TOP (100 * LCMPC_LEVELS) /* of the counter; the header asks for a multiple of the levels */
#define ORDER 5                  /* of the Taylor series that gives the path over one step */
#define HALVINGS 32              /* in the search for the instant at which a diode acts */
#define EDGE_HALVINGS 14         /* in the search for the edge of the SAFE starts */
#define MOST_JUMPS 3             /* in one period */
#define NEVER 2.0                /* an instant after the period's end */

enum { LOW, HIGH, CURRENT, RANDOM }; /* what an input does during a dead time */
enum { REGULATOR, CASCADE, TYPE_III };

typedef double Row[STATES + 1]; /* an affine function of the state, with its constant last */
typedef double Series[ORDER + 1];
typedef struct { Row rate[STATES], output, sensor[SENSORS]; } Position;
typedef struct { Position position[1 << INPUTS]; } Plant;

typedef struct {
    double dead_time, longest_step, delay;
    double lower[STATES], upper[STATES], stops[STATES];
    double leg_current[INPUTS], leg_value[INPUTS]; /* a positive current gives the input this value */
    double error[SENSORS], gain[SENSORS], offset[SENSORS], most_count[SENSORS];
} Board;

typedef struct { double low, high, mean, excess, status, mode, x[STATES], counts[SENSORS]; } Record;
typedef struct { double at; const Plant *plant; } Jump;

/* One input. Until `dead_until` it has `dead_value`, or the other value from `flips_at` on. */
typedef struct { int ideal, dead_value; double dead_until, flips_at; } Leg;

typedef struct {
    const Board *board;
    const Plant *plant;
    double x[STATES];
    Leg leg[INPUTS];
    int position, dead_rule, noise_at_bounds;
    uint64_t random;
} Run;

/* The generator is SplitMix64. */
static double uniform(Run *run)
{
    uint64_t z = run->random += 0x9e3779b97f4a7c15u;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9u;
    z = (z ^ z >> 27) * 0x94d049bb133111ebu;
    return (double)((z ^ z >> 31) >> 11) * 0x1p-53;
}

static int choose(Run *run, int count) { return (int)(uniform(run) * count); }
static double least(double a, double b) { return a < b ? a : b; }
static double most(double a, double b) { return a > b ? a : b; }

/* ---- The power stage ---- */

static double apply(const Row row, const double *x, double constant)
{
    double sum = constant * row[STATES];
    for (int j = 0; j < STATES; j++) sum += row[j] * x[j];
    return sum;
}

static double value_at(const Series s, double t)
{
    double sum = s[ORDER];
    for (int k = ORDER - 1; k >= 0; k--) sum = sum * t + s[k];
    return sum;
}

/* The instant in a step at which the series turns, or the step's end if it does not turn. A step
 * is so short that the slope is nearly linear in time. */
static double turn(const Series s, double step)
{
    double slope = ORDER * s[ORDER];
    for (int k = ORDER - 1; k >= 1; k--) slope = slope * step + k * s[k];
    return s[1] * slope < 0 ? step * s[1] / (s[1] - slope) : step;
}

static void widen(const Series s, double step, double *low, double *high)
{
    double t = turn(s, step), end = value_at(s, step), peak = t < step ? value_at(s, t) : end;
    *low = least(least(*low, s[0]), least(peak, end));
    *high = most(most(*high, s[0]), most(peak, end));
}

/* The first instant at which the series has fallen below zero, or the step's end. */
static double until_negative(const Series s, double step)
{
    double before = 0, after = turn(s, step);
    if (value_at(s, after) >= 0) after = step;
    if (value_at(s, after) >= 0) return step;
    for (int k = 0; k < HALVINGS; k++) {
        double middle = (before + after) / 2;
        if (value_at(s, middle) < 0) after = middle;
        else before = middle;
    }
    return after;
}

/* Follow the present position for one step, or until a diode acts. Returns the time taken. */
static double advance(Run *run, double step, Record *record)
{
    const Board *board = run->board;
    const Position *position = &run->plant->position[run->position];
    Series path[STATES], blocking[STATES], output;
    double term[STATES];
    int stopped[STATES];

    for (int j = 0; j < STATES; j++) {
        term[j] = run->x[j];
        stopped[j] = board->stops[j] && run->x[j] <= 0 && apply(position->rate[j], run->x, 1) < 0;
    }
    for (int k = 0; k <= ORDER; k++) {
        output[k] = apply(position->output, term, k == 0);
        for (int j = 0; j < STATES; j++) {
            path[j][k] = term[j];
            blocking[j][k] = -apply(position->rate[j], term, k == 0);
        }
        for (int j = 0; j < STATES; j++) term[j] = stopped[j] ? 0 : blocking[j][k] * (-1.0 / (k + 1));
    }
    for (int j = 0; j < STATES; j++)
        if (board->stops[j]) step = until_negative(stopped[j] ? blocking[j] : path[j], step);

    for (int j = 0; j < STATES; j++) {
        double low = INFINITY, high = -INFINITY, floor = board->stops[j] ? 0 : -INFINITY;
        widen(path[j], step, &low, &high);
        /* A lower limit that the diode itself keeps would hide how near the others come. */
        double under = board->lower[j] <= floor ? -INFINITY : board->lower[j] - low;
        double excess = most(under, high - board->upper[j]) / (board->upper[j] - board->lower[j]);
        record->excess = most(record->excess, excess);
        run->x[j] = most(value_at(path[j], step), floor);
    }
    widen(output, step, &record->low, &record->high);
    for (int k = 0; k <= ORDER; k++) output[k] *= 1.0 / (k + 1);
    record->mean += step * value_at(output, step);
    return step;
}

/* ---- The timer ---- */

static void begin_dead_time(Run *run, int input, double now)
{
    const Board *board = run->board;
    Leg *leg = &run->leg[input];
    int positive = run->x[(int)board->leg_current[input]] > 0;

    leg->dead_until = now + board->dead_time;
    leg->flips_at = NEVER;
    if (run->dead_rule == RANDOM) {
        leg->dead_value = choose(run, 2);
        if (choose(run, 4) == 0) leg->flips_at = now + uniform(run) * board->dead_time;
    } else if (run->dead_rule == CURRENT)
        leg->dead_value = positive == (int)board->leg_value[input];
    else
        leg->dead_value = run->dead_rule == HIGH;
}

static double sooner(double now, double next, double event)
{
    return event > now ? least(next, event) : next;
}

/* Set the switches as they are just after `now`. Returns the next instant at which they may move. */
static double set_switches(Run *run, const uint32_t *compare, double now)
{
    double next = 1;
    run->position = 0;
    for (int i = 0; i < INPUTS; i++) {
        Leg *leg = &run->leg[i];
        double rises_past = 0.5 * compare[i] / TOP, falls_past = 1 - rises_past;
        int ideal = (rises_past <= now && now < falls_past) ^ (LCMPC_INVERTED >> i & 1);
        if (ideal != leg->ideal) begin_dead_time(run, i, now);
        leg->ideal = ideal;
        int dead = now < leg->dead_until;
        run->position |= (dead ? leg->dead_value ^ (now >= leg->flips_at) : ideal) << i;
        next = sooner(now, sooner(now, next, rises_past), falls_past);
        if (dead) next = sooner(now, sooner(now, next, leg->dead_until), leg->flips_at);
    }
    return next;
}

/* A dead time that begins near the end of a period runs over into the next. */
static void wrap_counter(Run *run)
{
    for (int i = 0; i < INPUTS; i++) {
        run->leg[i].dead_until -= 1;
        run->leg[i].flips_at -= 1;
    }
}

static void compare_values(uint8_t mode, uint32_t *compare)
{
    for (int i = 0; i < INPUTS; i++) compare[i] = lcmpc_compare(mode, i, TOP);
}

/* Leave the switches as a period of this mode would, without moving the state. */
static void prime_switches(Run *run, uint8_t mode)
{
    uint32_t compare[INPUTS];
    compare_values(mode, compare);
    for (double now = 0; now < 1;) now = set_switches(run, compare, now);
    wrap_counter(run);
}

/* Play one period. The jumps are in order of time, and the last one lies after the period. */
static void play_period(Run *run, const uint32_t *compare, const Jump *jump, Record *record)
{
    record->low = INFINITY;
    record->high = record->excess = -INFINITY;
    record->mean = 0;
    for (double now = 0, next; now < 1; now = next) {
        for (; jump->at <= now; jump++) run->plant = jump->plant;
        next = least(set_switches(run, compare, now), jump->at);
        for (double left = next - now; left > 0;)
            left -= advance(run, least(left, run->board->longest_step), record);
    }
    wrap_counter(run);
}

/* ---- The ADC ---- */

static void draw_noise(Run *run, double *noise)
{
    for (int c = 0; c < SENSORS; c++) {
        double share = 2 * uniform(run) - 1;
        noise[c] = run->board->error[c] * (run->noise_at_bounds ? copysign(1, share) : share);
    }
}

static void convert(const Run *run, const double *noise, int32_t *counts)
{
    const Board *board = run->board;
    for (int c = 0; c < SENSORS; c++) {
        double sensed = apply(run->plant->position[run->position].sensor[c], run->x, 1) + noise[c];
        double count = (sensed - board->offset[c]) / board->gain[c];
        counts[c] = (int32_t)(least(most(count, 0), board->most_count[c]) + 0.5);
    }
}

/* ---- Linear controllers for a buck, to compare with ---- */

typedef struct {
    double kind, levels, reference, supply;
    double voltage_channel, current_channel, supply_channel; /* the last is -1 without that sensor */
    double gains[6];
} Tuning;

typedef struct { double integral, inner_integral, filtered, derivative, remainder; } Linear;

static double reading(const Board *board, const int32_t *counts, double channel)
{
    return board->gain[(int)channel] * counts[(int)channel] + board->offset[(int)channel];
}

/* Both kinds ask for a mean voltage at the switch node, and divide it by the supply. Neither
 * integrates further into saturation. gains[0] is the share of the rounding to a level that is
 * carried over to the next period. */
static int linear_level(const Tuning *tuning, Linear *s, const Board *board, const int32_t *counts)
{
    const double *g = tuning->gains;
    double voltage = reading(board, counts, tuning->voltage_channel), supply = tuning->supply;
    double error = tuning->reference - voltage, inner_error = 0, wanted;

    if (tuning->supply_channel >= 0) supply = reading(board, counts, tuning->supply_channel);
    if (tuning->kind == CASCADE) {
        inner_error = g[1] * error + s->integral - reading(board, counts, tuning->current_channel);
        wanted = voltage + g[3] * inner_error + s->inner_integral;
    } else {
        double change = (1 - g[5]) * (error - s->filtered);
        s->filtered += change;
        s->derivative = g[4] * s->derivative + (1 - g[4]) * change;
        wanted = tuning->reference + g[1] * s->filtered + s->integral + g[3] * s->derivative;
    }
    double asked = tuning->levels * wanted / supply, kept = least(most(asked, 0), tuning->levels);
    if ((asked - kept) * error <= 0) s->integral += g[2] * error;
    if ((asked - kept) * inner_error <= 0) s->inner_integral += g[4] * inner_error;
    kept = least(most(kept + g[0] * s->remainder, 0), tuning->levels);
    int level = (int)(kept + 0.5);
    s->remainder = kept - level;
    return level;
}

/* ---- Runs ---- */

/* One run from `start`, with mode 0 in force. plants[k] takes over at instants[k], and the list of
 * instants ends with an infinite one. At most one of them lies in any period. */
void play(const Board *board, const Plant *plants, const double *instants, const double *start,
          const Tuning *tuning, int dead_rule, int seed, int periods, Record *records)
{
    Run run = {board, plants, .dead_rule = dead_rule};
    lcmpc_state regulator;
    Linear linear = {0};
    uint8_t mode = 0;
    uint32_t shadow[INPUTS], active[INPUTS];

    run.random = (uint64_t)seed << 32;
    memcpy(run.x, start, sizeof run.x);
    prime_switches(&run, mode);
    compare_values(mode, shadow);
    lcmpc_init(&regulator, 0);
    for (int period = 0, k = 0; period < periods; period++) {
        Record *record = &records[period];
        Jump jumps[2] = {{NEVER, 0}, {NEVER, 0}};
        double noise[SENSORS];
        int32_t counts[SENSORS];

        draw_noise(&run, noise);
        convert(&run, noise, counts);
        memcpy(active, shadow, sizeof active);
        if (tuning->kind == REGULATOR) {
            record->status = lcmpc_control(&regulator, counts, mode, &mode);
            record->mode = mode;
            compare_values(mode, shadow);
        } else {
            record->mode = linear_level(tuning, &linear, board, counts);
            shadow[0] = (uint32_t)(TOP - record->mode * TOP / tuning->levels);
        }
        memcpy(record->x, run.x, sizeof run.x);
        for (int c = 0; c < SENSORS; c++) record->counts[c] = counts[c];
        if (instants[k] < period + 1) {
            jumps[0] = (Jump){instants[k] - period, &plants[k]};
            k++;
        }
        play_period(&run, board->delay ? active : shadow, jumps, record);
    }
}

/* A state in the box or a little outside it. A current that a diode can stop is often stopped. */
static void draw_state(Run *run)
{
    const Board *board = run->board;
    for (int j = 0; j < STATES; j++) {
        double share = 1.2 * uniform(run) - 0.1;
        run->x[j] = board->lower[j] + share * (board->upper[j] - board->lower[j]);
        if (board->stops[j]) run->x[j] = most(run->x[j], 0);
    }
}

static int starts_safe(const Run *run, const double *noise, uint8_t mode)
{
    lcmpc_state regulator;
    int32_t counts[SENSORS];
    lcmpc_init(&regulator, 0);
    convert(run, noise, counts);
    return lcmpc_control(&regulator, counts, mode, &mode) == LCMPC_SAFE;
}

/* Move a SAFE start along a random line, to the last state at which it is still SAFE. */
static void move_to_edge(Run *run, const double *noise, uint8_t mode)
{
    double inside[STATES], outside[STATES];
    memcpy(inside, run->x, sizeof inside);
    do draw_state(run);
    while (starts_safe(run, noise, mode));
    memcpy(outside, run->x, sizeof outside);
    for (int k = 0; k < EDGE_HALVINGS; k++) {
        for (int j = 0; j < STATES; j++) run->x[j] = (inside[j] + outside[j]) / 2;
        memcpy(starts_safe(run, noise, mode) ? inside : outside, run->x, sizeof inside);
    }
    memcpy(run->x, inside, sizeof inside);
}

typedef struct { double runs, violations, lost, excess; } Tally;

/* Runs from SAFE starts, every other one at their edge, in which the conditions jump and the parts
 * change at random. `plants` has a row of `conditions` plants for each of the sets of parts. */
void jump(const Board *board, const Plant *plants, int parts, int conditions, int seed, int runs,
          int periods, Tally *tally)
{
    static const double chances[] = {0.02, 0.1, 0.4, 0.9}; /* of one more jump in a period */
    Run run = {board, .random = (uint64_t)seed << 32};

    /* The limit on the draws ends the search if next to nothing is SAFE. */
    for (long done = 0, draws = 0; done < runs && draws < 1000L * runs; draws++) {
        int part = choose(&run, parts), condition = choose(&run, conditions);
        uint8_t mode = choose(&run, LCMPC_MODES);
        double noise[SENSORS], excess = -INFINITY;

        run.plant = &plants[part * conditions + condition];
        run.dead_rule = choose(&run, 4);
        run.noise_at_bounds = choose(&run, 4) > 0;
        draw_state(&run);
        draw_noise(&run, noise);
        prime_switches(&run, choose(&run, LCMPC_MODES));
        if (!starts_safe(&run, noise, mode)) continue;
        if (done++ % 2) move_to_edge(&run, noise, mode);

        double chance = chances[choose(&run, 4)];
        int parts_change = choose(&run, 2), noise_changes = choose(&run, 2), lost = 0;
        lcmpc_state regulator;
        lcmpc_init(&regulator, 0);
        for (int period = 0; period < periods && !lost; period++) {
            Jump jumps[MOST_JUMPS + 1];
            Record record;
            int32_t counts[SENSORS];
            uint32_t compare[INPUTS];
            uint8_t applied = mode;
            int count = 0;

            convert(&run, noise, counts);
            lost = lcmpc_control(&regulator, counts, applied, &mode) != LCMPC_SAFE;
            compare_values(board->delay ? applied : mode, compare);
            if (parts_change && uniform(&run) < chance) part = choose(&run, parts);
            run.plant = &plants[part * conditions + condition];
            for (double at = 0; count < MOST_JUMPS && uniform(&run) < chance; count++) {
                /* A jump just after the reading goes unseen for longest. */
                if (choose(&run, 4)) at += uniform(&run) * (1 - at);
                condition = choose(&run, conditions);
                jumps[count] = (Jump){at, &plants[part * conditions + condition]};
            }
            jumps[count].at = NEVER;
            play_period(&run, compare, jumps, &record);
            excess = most(excess, record.excess);
            if (noise_changes) draw_noise(&run, noise);
        }
        tally->runs++;
        tally->violations += excess > 0;
        tally->lost += lost;
        tally->excess = most(tally->excess, excess);
    }
}
