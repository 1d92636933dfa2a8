"""A first cycle, box and weights for a plant of which only the operating point is known."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats
from lcmpc_explicit.cycle.candidates import evaluate
from lcmpc_explicit.problem import Problem, conduction_of, flow_of
from lcmpc_explicit.problem.conduction import breaks_conduction
from lcmpc_explicit.problem.views import step_sizes

_LONGEST = 64  # samples in a cycle
_DETUNING = 1.5  # the most by which its switching frequency differs from the circuit's own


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
    """Sample a switching period: ``pattern`` has its modes and their shares, ``switching`` seconds.

    Of ``problem`` only the plant, its conduction, ``Q`` and the reference are used.
    """
    free, size = problem.replace(conduction=None), np.abs(problem.reference).max() or 1.0
    x = _mean_state(problem, pattern, switching)
    currents, voltages = (np.abs(x[own]).max(initial=1e-12) for own in (is_current, ~is_current))
    scale = np.where(is_current, currents, voltages)
    best: tuple[float, list[int], Floats] = (
        np.inf,
        [mode for mode, _ in pattern],
        np.tile(x, (len(pattern), 1)),
    )
    for modes, detuning in _sequences(pattern, problem.plant.sample_time / switching):
        found = evaluate(free.replace(period=len(modes)), np.array([modes]))
        states, after = found.states[0], np.roll(found.states[0], -1, axis=0)
        # In per cent of error: forty samples, an imbalance of 10 %, or a frequency 2.7 times off.
        score = 100 * found.cost[0] / size + len(modes) / 40 + detuning
        score += 10 * (np.abs(states.mean(axis=0) - x) / scale).max()
        broken = breaks_conduction(
            conduction_of(problem), 1.1 * states - 0.1 * x, 1.1 * after - 0.1 * x, found.modes[0]
        )
        if (score := score + 2 * broken.any()) < best[0]:
            best = score, modes, states
    _, modes, states = best
    step = step_sizes(problem.replace(period=len(modes)), states).max(axis=0)
    lower, upper = _box(states, step, is_current)
    m, inputs = problem.plant.u.shape
    horizon = int(np.clip(14 / math.log2(m), 3, 10))
    return Proposal(
        modes, lower, upper, horizon, _rounded(0.01 * step @ problem.Q @ step / inputs or 1.0, 1)
    )


def _mean_state(problem: Problem, pattern: list[tuple[int, float]], switching: float) -> Floats:
    """The steady state under the pattern as it is, before it is rounded to samples."""
    flow, n = flow_of(problem), len(problem.lower)
    assert flow
    maps = [np.eye(n, n + 1)]
    for mode, share in pattern:
        transition, offset = flow.after(mode, share * switching)
        maps.append(transition @ maps[-1] + np.outer(offset[0], np.eye(n + 1)[n]))
    start = np.linalg.lstsq(np.eye(n) - maps[-1][:, :n], maps[-1][:, n], rcond=1e-12)[0]
    corners = np.array(maps) @ np.append(start, 1)
    return np.average(corners[1:] + corners[:-1], axis=0, weights=[s for _, s in pattern]) / 2


def _sequences(pattern: list[tuple[int, float]], rate: float) -> Iterator[tuple[list[int], float]]:
    """Whole samples for some switching periods of ``1 / rate``; and how far that is missed."""
    shortest = min(
        share for _, share in pattern if share > 0.02 or share == max(s for _, s in pattern)
    )
    rate, seen = max(min(rate, shortest), 2 / _LONGEST), set()
    for samples in range(2, _LONGEST + 1):
        for repeats in range(1, samples // 2 + 1):
            if (detuning := abs(math.log(repeats / samples / rate))) > math.log(_DETUNING):
                continue
            # Each part of the pattern is rounded by itself, so that equal phases stay equal.
            lengths = (
                np.outer(range(repeats + 1), [share for _, share in pattern]) * samples / repeats
            )
            counts = np.diff(np.floor(lengths.round(4) + 0.5), axis=0).astype(int).ravel()
            modes = np.repeat([mode for mode, _ in pattern] * repeats, counts).tolist()
            if modes and tuple(modes) not in seen:
                seen.add(tuple(modes))
                yield modes, detuning


def _box(states: Floats, step: Floats, is_current: Bools) -> tuple[list[float], list[float]]:
    """From a little beyond rest, to twice a current's peak and 1.3 times a voltage's."""
    low, high = np.minimum(states.min(axis=0), 0), np.maximum(states.max(axis=0), 0)
    size = np.maximum(high, -low) + 1e-9
    far = np.maximum(np.where(is_current, 1.0, 0.3) * size, 3 * step)
    near = np.maximum(np.where(is_current, 0.25, 0.05) * size, 2 * step)
    lower = low - np.where(-low > size / 2, far, near)
    upper = high + np.where(high > size / 2, far, near)
    return [-_rounded(-value, 2) for value in lower], [_rounded(value, 2) for value in upper]


def _rounded(value: float, digits: int) -> float:
    """Up, to so many digits."""
    unit = 10.0 ** (math.floor(math.log10(value)) + 1 - digits)
    return float(f"{math.ceil(value / unit) * unit:.{digits}g}")
