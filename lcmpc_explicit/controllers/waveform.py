"""Follow plants through a sample in continuous time: pulses, dead time, and diodes that stop.

Time is counted in ticks of 2**-36 of a sample. A table holds each plant's exact motion over 1, 2,
4, ... ticks, so any stretch of time is a few of its entries in turn, however stiff the plant is.
The instant at which a diode stops a current, or lets it start again, is found by bisection.
"""

import itertools
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.kernels import kernel, step
from lcmpc_explicit.problem import Problem, flow_of, patterns_of
from lcmpc_explicit.problem.views import is_unidirectional

_BITS = 36
_TICKS = 2**_BITS
#: The probes are read at every edge, and at least at this many instants of a sample.
_POINTS = 16
#: A current that chatters at zero is followed through this many events between two such instants.
_MOST_EVENTS = 8


class Played(NamedTuple):
    """One sample of M runs. The r probes are summed up over each of W equal windows of time."""

    x: Floats  # (M, n), at the end
    low: Floats  # (M, W, r)
    high: Floats  # (M, W, r)
    mean: Floats  # (M, W, r)
    stopped: Bools  # (M,): whether a diode held a current at zero at some time


class _Tables(NamedTuple):
    """D plants in P positions. A set of stopped states is a number with a bit for each."""

    rates: Floats  # (D, P, n, n + 1), per sample
    changes: Floats  # (D, P, sets, _BITS + 1, n, n + 1): of the state, over 2**bit ticks
    probes: Floats  # (D, P, r, n + 1)
    stops: Ints  # the unidirectional states
    ends: Ints  # (2, m, S): the tick at which each stretch ends, for both kinds of dead time
    position: Ints  # (m, S)


def needs_player(problem: Problem) -> bool:
    """Whether the sampled matrices alone would miss what happens within a sample."""
    flow = flow_of(problem)
    is_constant = flow is not None and len(flow.b) == 1 and not flow.slope.any()
    return is_constant and bool(problem.timer or problem.unidirectional)


def first_positions(problem: Problem) -> Ints:
    """The position (m,) in which each mode's sample begins and ends."""
    patterns = patterns_of(problem)
    return patterns.first_position if patterns else np.arange(len(problem.plant.A))


def usual_probes(problem: Problem, outputs: Floats, conduction: Floats) -> Floats:
    """The rows of the ``outputs``, the states, ``H x - h`` and ``conduction``, for D plants."""
    n = len(problem.lower)
    further = np.vstack([np.eye(n, n + 1), np.column_stack([problem.H, -problem.h])])
    return np.concatenate(
        [outputs, np.tile(further, (*outputs.shape[:2], 1, 1)), conduction], axis=2
    )


def breaks_limits(problem: Problem, low: Floats, high: Floats) -> Bools:
    """Whether these extremes (..., r) of the `usual_probes` break a constraint or a condition."""
    ny, n = problem.plant.C.shape[1:]
    outside = (low[..., ny : ny + n] < problem.lower) | (high[..., ny : ny + n] > problem.upper)
    return np.asarray(outside.any(axis=-1) | (high[..., ny + n :] > 0).any(axis=-1))


class Player:
    """Plays the modes of ``problem`` on D plants.

    ``rates`` (D, P, n, n + 1) are their rows ``[A b]`` in each position. ``probes`` (D, P, r,
    n + 1) are the rows of whatever is to be watched, such as the outputs.
    """

    def __init__(self, problem: Problem, rates: Floats, probes: Floats) -> None:
        stops = np.flatnonzero(is_unidirectional(problem))
        rates = np.ascontiguousarray(rates * problem.plant.sample_time)
        changes, probes = _changes(rates, stops), np.array(probes, order="C")
        self._tables = _Tables(rates, changes, probes, stops, *_stretches(problem))

    def play(
        self,
        x: Floats,
        plant: Ints,
        mode: Ints,
        falls_late: Bools,
        span: tuple[float, float] = (0, 1),
        windows: int = 1,
    ) -> Played:
        """Play each run's ``mode`` on its ``plant``, from ``x``, over this ``span`` of a sample.

        The dead time delays the falling edges of runs with ``falls_late``, and the rising edges of
        the others. ``windows`` must be a power of two.
        """
        shape = len(x), windows, self._tables.probes.shape[2]
        played = Played(
            np.array(x, float, order="C"),
            np.full(shape, np.inf),
            np.full(shape, -np.inf),
            np.zeros(shape),
            np.zeros(len(x), bool),
        )
        runs = np.array([plant, mode, falls_late], np.int64)
        first, last = (round(share * _TICKS) for share in span)
        _play(self._tables, runs, first, last, played, np.empty((2, x.shape[1])))
        return played


def _changes(rates: Floats, stops: Ints) -> Floats:
    """`_Tables.changes`. Squaring the change, and not the whole transition, loses no digits."""
    n = rates.shape[2]
    moving = np.ones((2 ** len(stops), n, 1))
    for number, bits in enumerate(itertools.product((1, 0), repeat=len(stops))):
        moving[number, stops[::-1], 0] = bits
    change = rates[:, :, None] * moving / _TICKS
    found = [change + change[..., :n] @ change / 2]
    for _ in range(_BITS):
        found.append(2 * found[-1] + found[-1][..., :n] @ found[-1])
    return np.stack(found, axis=3)


def _stretches(problem: Problem) -> tuple[Ints, Ints]:
    """`_Tables.ends` and `_Tables.position`. An edge at the sample's start is not delayed."""
    if (patterns := patterns_of(problem)) is None:
        m = len(problem.plant.A)
        return np.full((2, m, 1), _TICKS), np.arange(m)[:, None]
    edges, position = patterns.segments
    high = patterns.is_high[position].astype(int)
    change = np.diff(high, append=high[:, -1:], axis=1)
    first_change = np.take_along_axis(change, np.abs(change).argmax(axis=2)[..., None], 2)[..., 0]
    is_late = np.array([first_change > 0, first_change < 0])
    ends = np.minimum(
        np.maximum.accumulate(edges[:, 1:] + patterns.dead_share * is_late, axis=2), 1
    )
    return np.round(ends * _TICKS).astype(np.int64), position


@kernel
def _play(tables: _Tables, runs: Ints, first: int, last: int, played: Played, work: Floats) -> None:
    windows = played.low.shape[1]
    spacing = _TICKS // max(_POINTS, windows)
    for run in range(runs.shape[1]):
        plant, mode, late = runs[0, run], runs[1, run], runs[2, run]
        x = played.x[run]
        now = first
        stretch = events = 0
        while now < last:
            while tables.ends[late, mode, stretch] <= now:
                stretch += 1
            position = tables.position[mode, stretch]
            until = min((now // spacing + 1) * spacing, tables.ends[late, mode, stretch], last)
            rates = tables.rates[plant, position]
            stopped = _stopped(rates, tables.stops, x)
            played.stopped[run] |= stopped > 0
            for i in range(len(x)):
                work[0, i] = x[i]
            changes = tables.changes[plant, position, stopped]
            _advance(changes, until - now, x, work[1])
            events = events + 1 if _has_event(rates, tables.stops, stopped, x) else 0
            if 0 < events <= _MOST_EVENTS:
                until = now + _to_event(rates, tables.stops, stopped, changes, until - now, x, work)
            _stopped(rates, tables.stops, x)
            window = now * windows // _TICKS
            probes = tables.probes[plant, position]
            for r in range(len(probes)):
                before, after = _value(probes[r], work[0]), _value(probes[r], x)
                played.low[run, window, r] = min(played.low[run, window, r], before, after)
                played.high[run, window, r] = max(played.high[run, window, r], before, after)
                played.mean[run, window, r] += (
                    (before + after) / 2 * (until - now) * windows / _TICKS
                )
            now = until


@step
def _value(row: Floats, x: Floats) -> float:
    total = row[len(x)]
    for i in range(len(x)):
        total += row[i] * x[i]
    return total


@step
def _advance(changes: Floats, ticks: int, x: Floats, scratch: Floats) -> None:
    for bit in range(_BITS, -1, -1):
        if ticks >> bit & 1:
            for i in range(len(x)):
                scratch[i] = _value(changes[bit, i], x)
            for i in range(len(x)):
                x[i] += scratch[i]


@step
def _stopped(rates: Floats, stops: Ints, x: Floats) -> int:
    """Set each current that is below zero to zero, and return the set of those that stay there."""
    for i in stops:
        x[i] = max(x[i], 0.0)
    found = 0
    for bit, i in enumerate(stops):
        if x[i] == 0 and _value(rates[i], x) <= 0:
            found += 1 << bit
    return found


@step
def _has_event(rates: Floats, stops: Ints, stopped: int, x: Floats) -> bool:
    """Whether a flowing current has passed zero, or a stopped one would start."""
    found = False
    for bit, i in enumerate(stops):
        found |= _value(rates[i], x) > 0 if stopped >> bit & 1 else x[i] < 0
    return found


@step
def _to_event(
    rates: Floats, stops: Ints, stopped: int, changes: Floats, ticks: int, x: Floats, work: Floats
) -> int:
    """Take ``x`` from ``work[0]`` to just past an event within ``ticks``, and return its tick."""
    trial = work[1]
    for i in range(len(x)):
        x[i] = work[0, i]
    done = 0
    for bit in range(_BITS, -1, -1):
        if done + (1 << bit) < ticks:
            for i in range(len(x)):
                trial[i] = x[i] + _value(changes[bit, i], x)
            if not _has_event(rates, stops, stopped, trial):
                done += 1 << bit
                for i in range(len(x)):
                    x[i] = trial[i]
    _advance(changes, 1, x, trial)
    return done + 1
