"""Each mode's domain: the states from which a whole sample of it keeps ``[conduction]``.

Theorem 7 of docs/guarantees.md derives the rows.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.bounds.between import rise_over_chord
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem import Problem, conduction_of, sources_of
from lcmpc_explicit.problem.views import half_width, scaled_dynamics

_MARGIN = 1e-9  # of a row's size; outweighs float64 rounding
_MOST_CONDITION = 1e6  # of a matrix that is inverted
_HUGE = 1e100  # stands for an infinite margin, which would turn later sums into NaN
# A reading in the box can come from a state outside it. Besides the measurement error, that is by
# a share of the half width for an ideal ADC's counts, a share of the larger bound for float32
# rounding, and a real ADC's counts.
_IDEAL_ADC = 2.0**-12
_FLOAT32 = 2.0**-18
_COUNTS = 2


class Domains(NamedTuple):
    """Mode u may be applied where ``G[u] x <= g[u]``. Unused rows say ``0 <= 1``."""

    G: Floats  # (m, R, n)
    g: Floats  # (m, R)


@lru_cache(maxsize=8)
def domains(problem: Problem) -> Domains:
    """The domains of the nominal plant; they have no rows without ``[conduction]``."""
    hardware = problem.hardware
    size = np.maximum(np.abs(problem.lower), np.abs(problem.upper))
    # A run's first state can lie outside the box by the error of its reading.
    half = half_width(problem) * (1 + _IDEAL_ADC) + hardware.measurement_error + _FLOAT32 * size
    half = half + (_COUNTS * hardware.adc.gain if hardware.adc else 0)
    halves = [_first_states(problem, u, half) for u in range(len(problem.plant.A))]
    rows = [_own_rows(problem, u, own) for u, own in enumerate(halves)]
    if hardware.delay:
        earlier = np.vstack([_carried_on(problem, u, own) for u, own in enumerate(rows)])
        rows = [np.vstack([own, earlier]) for own in rows]
    for own in rows:
        own[:, -1] += _MARGIN * np.abs(own) @ np.append(size, 1)
    return stack_domains([own[_highest(problem, own, half) > 0] for own in rows])


def stack_domains(rows: list[Floats]) -> Domains:
    """The domains in which each mode's ``rows @ [x, 1]`` are at most 0."""
    padded = np.zeros((len(rows), max(map(len, rows)), rows[0].shape[1]))
    padded[..., -1] = -1
    for place, own in zip(padded, rows, strict=True):
        place[: len(own)] = own
    return Domains(padded[..., :-1].copy(), -padded[..., -1])


def _highest(problem: Problem, rows: Floats, half: Floats) -> Floats:
    """The most of ``rows @ [x, 1]`` within ``half`` of the box's middle; NaN counts as inf."""
    most = rows @ np.append((problem.upper + problem.lower) / 2, 1) + np.abs(rows[:, :-1]) @ half
    return np.nan_to_num(most, nan=np.inf)


def _first_states(problem: Problem, u: int, half: Floats) -> Floats:
    """How far from the box's middle a sample of mode u can start.

    With a delay, only the predicted state is looked up. So a run can begin outside the box, at any
    state that the mode in force takes into it.
    """
    if not (problem.hardware.delay and conduction_of(problem)[u, :, :-1].any()):
        return half
    A = scaled_dynamics(problem)[u]
    unit = half_width(problem)
    middle = (problem.upper + problem.lower) / 2
    if not np.linalg.cond(A) < _MOST_CONDITION:
        raise InputError(
            f"[conduction]: with delay = 1, a sample of mode {u} must not forget a state; leave "
            "out the state that settles within a sample, or shorten sample_time"
        )
    back = np.linalg.inv(A) * unit[:, None] / unit
    shift = np.abs((middle - problem.plant.b[:, u]) @ back.T - middle).max(axis=0)
    return np.maximum(half, np.abs(back) @ half + shift)


def _own_rows(problem: Problem, u: int, half: Floats) -> Floats:
    """Each condition at both ends of the sample, with room for its rise in between."""
    start = conduction_of(problem)[u]
    if not len(start := start[start[:, :-1].any(axis=1)]):
        return start
    start[:, -1] += np.minimum(rise_over_chord(problem, u, start[:, :-1], half), _HUGE)
    start = start[_highest(problem, start, half) > 0]  # the others hold throughout the box
    G = start[:, :-1]
    plant = problem.plant
    moved = (plant.b[:, u] @ G.T).max(axis=0) + np.abs(G) @ problem.hardware.disturbance
    if not (sources := sources_of(problem)).fault:  # With a fault, nothing is proven at all.
        moved = moved + np.abs(G) @ sources.error
    return np.vstack([start, np.column_stack([G @ plant.A[u], start[:, -1] + moved])])


def _carried_on(problem: Problem, u: int, rows: Floats) -> Floats:
    """The same rows, of the state to which mode u leads.

    A prediction is true only if the mode in force was in its domain. The exports do not test that,
    so no state is proven to which any mode leads from outside its domain.
    """
    if not len(rows):
        return rows
    A = scaled_dynamics(problem)[u]
    half = half_width(problem)
    G = np.linalg.solve(A.T, (rows[:, :-1] * half).T).T / half
    return np.column_stack([G, rows[:, -1] - (problem.plant.b[:, u] @ G.T).min(axis=0)])


def domain_clearance(problem: Problem, states: Floats, modes: np.ndarray) -> Floats:
    """Return how far states (..., n) lie inside the domains of their modes, in half widths."""
    G, g = domains(problem)
    reach = np.abs(G) @ half_width(problem)
    reach = np.where(reach > 0, reach, 1)
    room = (g / reach)[modes] - np.einsum("...rn,...n->...r", (G / reach[..., None])[modes], states)
    return room.min(axis=-1, initial=np.inf)
