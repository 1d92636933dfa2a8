"""Choose a timer's pulse patterns as an engineer would.

One input gets every pulse width. Several inputs that drive the same inductor, as the legs of a
four-switch buck-boost do, switch one at a time. Two that each drive their own, as the phases of a
buck do, are interleaved: they switch half a period apart, with nearly equal duty ratios.
"""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.checks import check_keys, floats, shaped, shown
from lcmpc_explicit.problem.flow import Flow
from lcmpc_explicit.problem.limits import MAX_PATTERNS
from lcmpc_explicit.problem.plant import Plant
from lcmpc_explicit.problem.timer import Patterns, Timer

#: An input is said to act on a state if it moves it by this share of the most that it moves any.
_ACTS = 0.02
#: The inputs' effects are compared at this share of the box. It is off the middle, because a
#: current that is zero there would hide some of them.
_TYPICAL = 0.6
#: Interleaved inputs also get every pair of these duty ratios. The regulator does not ask for such
#: patterns, but its shield needs them to hold back one phase alone.
_COARSE_DUTIES = (0, 1 / 4, 1 / 2, 1)
#: Otherwise their duty ratios differ by a level, or by up to this much if that fits the limit.
_MOST_IMBALANCE = 0.1
#: A dead time must be below this share of the sample. More is surely a slip in its prefix.
_MOST_DEAD_TIME = 0.25
#: So is a sample of this many times the slowest time constant of some position.
_MOST_TIME_CONSTANTS = 100
#: A pulse that falls short of ``min_pulse`` only by rounding is long enough.
_ROUNDING = 1e-9
#: Patterns may lack this share of the span by which the positions can change a state's rate.
_MOST_LACK = 0.25
#: That span counts as at least this share of the widest state's. A narrower one comes from losses.
_LEAST_SPREAD = 1e-3
#: The order in which inputs switch is chosen among all orders, so their number is limited.
_MOST_LEGS = 6


def choose_patterns(
    timer: Timer, plant: Plant, flow: Flow | None, lower: Floats, upper: Floats
) -> Patterns:
    """The patterns for a ``plant`` that has a mode for each position."""
    flow = _require_suitable(timer, plant, flow)
    slowest = np.abs(np.linalg.eigvals(flow.A)).min(axis=1).max()
    if slowest * plant.sample_time > _MOST_TIME_CONSTANTS:
        raise InputError(
            f"[plant] sample_time: {plant.sample_time:g} s is far too long a switching period for "
            f"a plant whose slowest time constant is {1 / slowest:.2g} s. Check its prefix and "
            'those of the parts, and write a frequency as in "1/200 kHz"'
        )
    is_high = plant.u > plant.u.min(axis=0)
    # Each position's equations, with the states as shares of the box.
    extent = upper - lower
    rows = np.dstack([flow.A * extent, flow.A @ lower + flow.b[0]]) / extent[:, None]
    interleaved = _are_phases(is_high, rows) if timer.interleaved is None else timer.interleaved
    if interleaved:
        high, inverted = _interleave(timer, plant.sample_time, is_high)
    else:
        high, inverted = _one_at_a_time(timer, plant, is_high, rows)
    if len(high) > MAX_PATTERNS:
        fewer = (MAX_PATTERNS - 1) * timer.levels // (len(high) - 1)
        raise InputError(
            f"[timer] levels: {timer.levels} levels make {len(high)} pulse patterns for these "
            f"inputs, and the limit is {MAX_PATTERNS}; use about {fewer} levels or fewer"
        )
    if not (high % timer.levels).any():
        raise InputError(
            f"[timer] min_pulse: {timer.min_pulse:g} s leaves no pulse in a sample of "
            f"{plant.sample_time:g} s; check its prefix, or lengthen sample_time"
        )
    compare = np.where(inverted, high, timer.levels - high)
    return Patterns(timer, plant.sample_time, plant.u, compare, inverted, interleaved)


def pattern_record(patterns: Patterns) -> dict[str, Any]:
    """The choices as JSON. They are stored, so that a mode keeps its meaning in every release."""
    return {
        "compare": patterns.compare.tolist(),
        "inverted": patterns.inverted.astype(int).tolist(),
        "interleaved": patterns.interleaved,
    }


def read_patterns(
    record: Mapping[str, Any], timer: Timer, plant: Plant, flow: Flow | None
) -> Patterns:
    """Check a `pattern_record`, and restore the patterns."""
    _require_suitable(timer, plant, flow)
    where = "stored problem, patterns"
    check_keys(record, where, ("compare", "inverted", "interleaved"))
    inverted = shaped(record["inverted"], where, "one per input", (len(plant.inputs),)) > 0
    compare = floats(record["compare"], where)
    if compare.shape[1:] == inverted.shape and np.isin(compare, range(timer.levels + 1)).all():
        choices = compare.astype(np.int64), inverted, record["interleaved"] is True
        patterns = Patterns(timer, plant.sample_time, plant.u, *choices)
        if len(compare) <= MAX_PATTERNS and patterns.segments.position.min() >= 0:
            return patterns
    raise InputError(f"{where}: the record is damaged; build it again from the problem file")


def _require_suitable(timer: Timer, plant: Plant, flow: Flow | None) -> Flow:
    if not isinstance(timer, Timer):
        raise InputError(f"timer must be a Timer or None, not {shown(timer)}")
    if flow is None:
        raise InputError(
            "[timer]: a pulse ends within a sample, and this plant is known only at its samples; "
            "give its equations in continuous time, or drop [timer]"
        )
    if len(flow.b) > 1 or flow.slope.any() or flow.remainder.any():
        raise InputError(
            "[timer]: the sources must be constant; give a source that varies a range in "
            "[ranges], or drop [timer]"
        )
    for name, values in zip(plant.inputs, plant.u.T, strict=True):
        if (count := len(set(values.tolist()))) != 2:
            raise InputError(
                f"[timer]: a timer's output has two values, and {shown(name)} has {count} in the "
                "control set; write one input for each leg that switches"
            )
    if len(np.unique(plant.u, axis=0)) < len(plant.u):
        raise InputError("[timer]: two modes have the same inputs; remove one, or add an input")
    if timer.dead_time >= _MOST_DEAD_TIME * plant.sample_time:
        raise InputError(
            f"[timer] dead_time: {timer.dead_time:g} s is over a quarter of the sample, "
            f'{plant.sample_time:g} s; check its prefix, as in "50 ns"'
        )
    return flow


def _widths(timer: Timer, sample_time: float, pieces: int = 1) -> Ints:
    """The numbers of levels for which an input may be high, if its pulse is in so many pieces."""
    widths = np.arange(timer.levels + 1)
    shorter = np.minimum(widths / pieces, timer.levels - widths) * sample_time / timer.levels
    return widths[(shorter == 0) | (shorter >= timer.min_pulse * (1 - _ROUNDING))]


def _rates(rows: Floats) -> Floats:
    """How fast (P, n) each position moves the states from a typical point of the box."""
    return rows @ np.append(np.full(rows.shape[1], _TYPICAL), 1)


def _are_phases(is_high: Bools, rows: Floats) -> bool:
    """Whether the inputs are phases: they have separate inductors, or share a flying capacitor."""
    positions, inputs = is_high.shape
    if inputs < 2 or positions < 2**inputs:
        return False
    rates = _rates(rows)
    effects = np.array([rates[high].mean(axis=0) - rates[~high].mean(axis=0) for high in is_high.T])
    size = np.abs(effects)
    acts = size > _ACTS * size.max(axis=1, keepdims=True)
    if np.linalg.matrix_rank(effects * acts) < inputs:
        return False
    separate = inputs < rows.shape[1] and np.ptp(size.argmax(axis=1)) > 0
    return bool(inputs > 2 or separate or (acts[0] == acts[1]).all())


def _interleave(timer: Timer, sample_time: float, is_high: Bools) -> tuple[Ints, Bools]:
    """Each pattern's high times (m, 2), and which input is inverted."""
    if is_high.shape != (4, 2):
        raise InputError(
            "[timer]: one centre-aligned counter can interleave exactly two inputs, with all four "
            "of their positions in the control set; drive several phases from one input, or set "
            "interleaved = false to switch one input at a time"
        )
    # The second input's pulse is half at each end of the sample, and next to a sample without a
    # pulse each half stands alone. The first input gets the same widths, for balance.
    widths = _widths(timer, sample_time, pieces=2)
    coarse = [np.abs(widths - duty * timer.levels).argmin() for duty in _COARSE_DUTIES]
    pairs = np.array(list(itertools.product(range(len(widths)), repeat=2)))
    pairs = pairs[np.argsort(pairs.sum(axis=1), kind="stable")]
    apart = np.where(np.isin(pairs, coarse).all(axis=1), 0, np.ptp(pairs, axis=1))
    most_that_fits = np.count_nonzero(np.cumsum(np.bincount(apart)) <= MAX_PATTERNS) - 1
    most_apart = max(min(most_that_fits, _MOST_IMBALANCE * timer.levels), 1)
    return widths[pairs[apart <= most_apart]], np.array([False, True])


def _one_at_a_time(timer: Timer, plant: Plant, is_high: Bools, rows: Floats) -> tuple[Ints, Bools]:
    """Each pattern's high times (m, nu), and which inputs are inverted.

    The patterns lead from each position of the chain to the next, a level at a time.
    """
    order = _chain(is_high, rows)
    _require_reach(plant, _rates(rows), order)
    chain = is_high[order].astype(np.int64)
    widths = _widths(timer, plant.sample_time)[1:, None]
    high = [chain[:1] * timer.levels]
    inverted = np.zeros(is_high.shape[1], bool)
    for before, after in itertools.pairwise(chain):
        change = after - before
        high.append(before * timer.levels + widths * change)
        inverted |= change == -change[np.flatnonzero(change)[0]]  # it is another's complement
    return np.vstack(high), inverted


def _require_reach(plant: Plant, rates: Floats, chain: list[int]) -> None:
    """Refuse a chain that cannot drive some state as far as a position outside it does."""
    spread = np.ptp(rates, axis=0)
    lack = np.array([rates - rates[chain].max(axis=0), rates[chain].min(axis=0) - rates])
    lack /= np.maximum(spread, _LEAST_SPREAD * spread.max()) + 1e-300
    if lack.max() > _MOST_LACK:
        falls, position, state = np.unravel_index(lack.argmax(), lack.shape)
        values = zip(plant.inputs, plant.u[position], strict=True)
        raise InputError(
            f"[timer]: its patterns switch one input at a time, and none of them drives "
            f"{plant.states[state]} {'down' if falls else 'up'} as the position "
            f"{', '.join(f'{name} = {value:g}' for name, value in values)} does. This plant needs "
            "its inputs modulated independently, as a three-phase inverter does; drop [timer], so "
            "that each position is a mode"
        )


def _chain(is_high: Bools, rows: Floats) -> list[int]:
    """The positions in order, from the one that drives the inductor down most to the opposite.

    Neighbours differ in one input. Of several such chains, the one is taken whose positions have
    the most terms in their equations. So it passes the position that joins the supply to the load,
    and not the one that leaves the inductor on its own.
    """
    if len(is_high) == 2:
        return np.argsort(is_high[:, 0]).tolist()
    rates = _rates(rows)
    rate = rates[:, np.ptp(rates, axis=0).argmax()]
    first, last = int(rate.argmin()), int(rate.argmax())
    switching = np.flatnonzero(is_high[first] != is_high[last])
    known = {tuple(high): position for position, high in enumerate(is_high.tolist())}
    chains = []
    for order in itertools.permutations(switching) if len(switching) <= _MOST_LEGS else ():
        flips = np.cumsum(np.eye(is_high.shape[1], dtype=int)[list(order)], axis=0) > 0
        chain = [first, *(known.get(tuple(high), -1) for high in (is_high[first] ^ flips).tolist())]
        if min(chain) >= 0 and len(chain) > 1:
            chains.append(chain)
    if not chains:
        raise InputError(
            "[timer]: no order of the control set's positions switches one input at a time; write "
            "one input for each leg, with its complement as (1 - s), or list only two positions"
        )
    return max(chains, key=lambda chain: np.abs(rows[chain, :, :-1]).sum())
