"""A first cycle, box and weights for a plant of which only the operating point is known."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats
from lcmpc_explicit.cycle.candidates import evaluate
from lcmpc_explicit.problem import Problem, Timer, conduction_of, flow_of
from lcmpc_explicit.problem.conduction import breaks_conduction
from lcmpc_explicit.problem.limits import MAX_PATTERNS
from lcmpc_explicit.problem.views import is_unidirectional, step_sizes
from lcmpc_explicit.text import round_up

_LONGEST = 64  # samples in a cycle
_DETUNING = 1.5  # the most by which its switching frequency differs from the circuit's own
_RIPPLE = 0.3  # of a current, from peak to peak, which a proposed switching period aims at
_PERIODS = (8, 24)  # the fewest and the most samples in such a period
_LEAST_SHARE = 0.02  # a briefer part of the switching pattern need not get a whole sample

# A cycle's score is its output error in per cent, plus these penalties.
_SAMPLES_PER_POINT = 40  # of its length
_IMBALANCE_PENALTY = 10  # times the relative distance of its mean state from the operating point
_CONDUCTION_PENALTY = 2  # if it would break [conduction] with a tenth more ripple

_HORIZON_BITS = 14  # the horizon is chosen so that there are about 2**14 sequences of modes
_HORIZONS = (3, 10)  # the shortest and the longest
_LEVELS = 64  # of a timer: the regulator dithers between them, so more gain little
_INPUT_COST = 0.01  # R, as a share of what one sample's change of the state costs


class _Margin(NamedTuple):
    """How far the box reaches past the cycle: a share of the state's size, or some samples."""

    current: float
    voltage: float
    samples: int  # of the state's largest movement


_PAST_PEAK = _Margin(1.0, 0.3, 3)  # leaves room for the overshoot of a start
_PAST_ZERO = _Margin(0.25, 0.05, 2)  # lets the converter start from rest

# With a timer, a current's limits are so many times its mean, and so many times what the widest
# pulse adds to the narrowest. They allow for twice the load, for the ripple and for the delay.
_MEANS_AHEAD, _MEANS_BEHIND, _SWINGS = 2.5, 0.5, 1.5
_HEAVIEST_LOAD = 2  # times the netlist's own
_BLIND_SAMPLES = 2  # for which a jump of the load goes unanswered
_VOLTAGE_BEHIND = 0.1  # of its mean: the least by which a voltage's limit lies beyond zero


class Proposal(NamedTuple):
    """Settings of a problem file."""

    modes: list[int]
    lower: list[float]
    upper: list[float]
    horizon: int
    R: float


def propose(
    problem: Problem,
    pattern: list[tuple[int, float]],
    switching: float,
    is_current: Bools,
) -> Proposal:
    """Propose settings that suit the circuit's own switching.

    ``pattern`` has the modes of one switching period and the share that each lasts. That period
    takes ``switching`` seconds. Of ``problem`` only the plant, its conduction, ``Q`` and the
    reference are used.
    """
    modes, states = _best_cycle(problem, pattern, switching, is_current)
    step = step_sizes(problem.replace(period=len(modes)), states).max(axis=0)
    lower, upper = _box(states, step, is_current)
    m, inputs = problem.plant.u.shape
    horizon = int(np.clip(_HORIZON_BITS / math.log2(m), *_HORIZONS))
    R = _INPUT_COST * step @ problem.Q @ step / inputs or 1.0
    return Proposal(modes, lower, upper, horizon, round_up(R, 1))


def propose_for_timer(problem: Problem, x: Floats, is_current: Bools) -> Proposal:
    """Propose settings for a regulator with a timer and a delay, whose operating point is ``x``.

    The ranges are not known yet, so the limits allow for any load from none to twice the present.
    """
    flow, sample_time = flow_of(problem), problem.plant.sample_time
    assert flow
    size, swing = np.abs(x), sample_time * np.ptp(flow.A @ x + flow.b[0], axis=0)
    # When the load jumps, each voltage drifts until the controller answers. The largest capacitor
    # then has to take up or supply the inductors' energy.
    peak = is_current * (_HEAVIEST_LOAD * size + swing / 2)
    drift = _BLIND_SAMPLES * sample_time * (np.abs(flow.A) @ peak).max(axis=0)
    ringing = np.sqrt(
        peak @ problem.Q @ peak / np.diag(problem.Q).max(where=~is_current, initial=1e-30)
    )
    # Only a load that draws its current at 0 V too can pull a voltage through zero.
    is_drained = flow.b[0].all(axis=0)
    ahead = np.where(
        is_current,
        _MEANS_AHEAD * size + _SWINGS * swing,
        size + np.maximum(_PAST_PEAK.voltage * size, drift + ringing / 2),
    )
    behind = np.where(
        is_current,
        _MEANS_BEHIND * size + _SWINGS * swing,
        np.maximum(_VOLTAGE_BEHIND * np.maximum(size, ahead / 2), is_drained * (drift + ringing)),
    )
    ahead, behind = (np.array([round_up(v + 1e-9, 2) for v in one]) for one in (ahead, behind))
    is_stopped = is_unidirectional(problem)
    is_positive = is_stopped | (x >= 0)
    lower = np.where(is_stopped, 0, -np.where(is_positive, behind, ahead))
    upper = np.where(is_positive, ahead, behind)
    R = _INPUT_COST * swing @ problem.Q @ swing / len(problem.plant.inputs) or 1.0
    return Proposal([], lower.tolist(), upper.tolist(), _HORIZONS[0], round_up(R, 1))


def propose_timer(inputs: int, dead_time: float) -> Timer:
    """A timer with as many levels as a regulator needs, or else as many as fit these inputs."""
    levels = _LEVELS if inputs * _LEVELS < MAX_PATTERNS else _LEVELS // 2
    return Timer(levels=levels, dead_time=dead_time and round_up(dead_time, 2))


def propose_period(problem: Problem, pattern: list[tuple[int, float]], is_current: Bools) -> float:
    """A switching period in seconds, at which the currents have the ripple that is usual."""
    flow = flow_of(problem)
    assert flow
    sample_time = problem.plant.sample_time
    x = _mean_state(problem, pattern, sample_time)
    steps = [share * (flow.A[mode] @ x + flow.b[0, mode]) for mode, share in pattern]
    ripple = np.ptp(np.cumsum(steps, axis=0), axis=0)[is_current].max(initial=0) * sample_time
    samples = _RIPPLE * np.abs(x[is_current]).max(initial=0) / (ripple or np.inf)
    return sample_time * round(float(np.clip(samples, *_PERIODS)))


def _best_cycle(
    problem: Problem, pattern: list[tuple[int, float]], switching: float, is_current: Bools
) -> tuple[list[int], Floats]:
    """The modes and the states of the best way to round the pattern to whole samples."""
    free = problem.replace(conduction=None)
    size = np.abs(problem.reference).max() or 1.0
    x = _mean_state(problem, pattern, switching)
    currents, voltages = (np.abs(x[own]).max(initial=1e-12) for own in (is_current, ~is_current))
    scale = np.where(is_current, currents, voltages)
    best = [mode for mode, _ in pattern], np.tile(x, (len(pattern), 1))
    least_score = np.inf
    for modes, detuning in _sequences(pattern, problem.plant.sample_time / switching):
        found = evaluate(free.replace(period=len(modes)), np.array([modes]))
        states = found.states[0]
        score = 100 * found.cost[0] / size + len(modes) / _SAMPLES_PER_POINT + detuning
        score += _IMBALANCE_PENALTY * (np.abs(states.mean(axis=0) - x) / scale).max()
        wider = 1.1 * states - 0.1 * x  # the same cycle with a tenth more ripple
        after = np.roll(wider, -1, axis=0)
        if breaks_conduction(conduction_of(problem), wider, after, found.modes[0]).any():
            score += _CONDUCTION_PENALTY
        if score < least_score:
            least_score = score
            best = modes, states
    return best


def _mean_state(problem: Problem, pattern: list[tuple[int, float]], switching: float) -> Floats:
    """The steady state under the pattern as it is, before it is rounded to samples."""
    flow = flow_of(problem)
    n = len(problem.lower)
    assert flow
    maps = [np.eye(n, n + 1)]
    for mode, share in pattern:
        transition, offset = flow.after(mode, share * switching)
        maps.append(transition @ maps[-1] + np.outer(offset[0], np.eye(n + 1)[n]))
    start = np.linalg.lstsq(np.eye(n) - maps[-1][:, :n], maps[-1][:, n], rcond=1e-12)[0]
    corners = np.array(maps) @ np.append(start, 1)
    return np.average(corners[1:] + corners[:-1], axis=0, weights=[s for _, s in pattern]) / 2


def _sequences(pattern: list[tuple[int, float]], rate: float) -> Iterator[tuple[list[int], float]]:
    """Round one or more switching periods to whole samples, in every way that is near enough.

    ``rate`` is in switching periods per sample. Each sequence comes with its detuning, which is the
    magnitude of the logarithm of its own rate over that one.
    """
    shares = [share for _, share in pattern]
    shortest = min(share for share in shares if share > _LEAST_SHARE or share == max(shares))
    rate = max(min(rate, shortest), 2 / _LONGEST)
    seen = set()
    for samples in range(2, _LONGEST + 1):
        for repeats in range(1, samples // 2 + 1):
            if (detuning := abs(math.log(repeats / samples / rate))) > math.log(_DETUNING):
                continue
            # Each part of the pattern is rounded by itself, so that equal phases stay equal.
            lengths = np.outer(range(repeats + 1), shares) * samples / repeats
            counts = np.diff(np.floor(lengths.round(4) + 0.5), axis=0).astype(int).ravel()
            modes = np.repeat([mode for mode, _ in pattern] * repeats, counts).tolist()
            if modes and tuple(modes) not in seen:
                seen.add(tuple(modes))
                yield modes, detuning


def _box(states: Floats, step: Floats, is_current: Bools) -> tuple[list[float], list[float]]:
    """Lower and upper limits that hold both zero and the cycle, with a margin past each."""
    low, high = np.minimum(states.min(axis=0), 0), np.maximum(states.max(axis=0), 0)
    size = np.maximum(high, -low) + 1e-9
    far, near = (
        np.maximum(np.where(is_current, one.current, one.voltage) * size, one.samples * step)
        for one in (_PAST_PEAK, _PAST_ZERO)
    )
    lower = low - np.where(-low > size / 2, far, near)
    upper = high + np.where(high > size / 2, far, near)
    return [-round_up(-value, 2) for value in lower], [round_up(value, 2) for value in upper]
