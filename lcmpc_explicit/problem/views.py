"""Views of a problem that every step of the design needs."""

from collections.abc import Sequence

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.geometry import Polytope
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.problem import Problem, conduction_of, flow_of, patterns_of, sources_of
from lcmpc_explicit.problem.problem import sensors_of


def constraints(problem: Problem) -> Polytope:
    """Return the state constraints: upper bounds, lower bounds, then the further rows."""
    eye = np.eye(len(problem.lower))
    return Polytope(
        np.vstack([eye, -eye, problem.H]),
        np.concatenate([problem.upper, -problem.lower, problem.h]),
    )


def constraint_names(problem: Problem) -> list[str]:
    """Return each row of `constraints` as an inequality, such as ``iL >= 0``."""
    states = problem.plant.states
    return [
        *(f"{name} <= {bound:g}" for name, bound in zip(states, problem.upper, strict=True)),
        *(f"{name} >= {bound:g}" for name, bound in zip(states, problem.lower, strict=True)),
        *(f"H[{k}] x <= {bound:g}" for k, bound in enumerate(problem.h)),
    ]


def half_width(problem: Problem) -> Floats:
    """Return half the range (n,) of each state: the unit that makes a plant well scaled."""
    return (problem.upper - problem.lower) / 2


def box_grid(problem: Problem, cells: Sequence[int] = ()) -> Grid:
    """Return the grid with these cells over the problem's box; by default it is a single cell."""
    return Grid(problem.lower, problem.upper, tuple(cells) or (1,) * len(problem.lower))


def scaled_dynamics(problem: Problem) -> Floats:
    """Return the matrices A (m, n, n) for states measured in half widths."""
    half = half_width(problem)
    return problem.plant.A * half / half[:, None]


def sources(problem: Problem) -> Floats:
    """Return b (p, m, n) for every phase."""
    b = problem.plant.b
    return np.broadcast_to(b, (problem.period, *b.shape[1:]))


def step_sizes(problem: Problem, states: Floats) -> Floats:
    """Return the most (p, n) that any mode moves each state from a cycle's points (p, n)."""
    image = np.einsum("uik,jk->jui", problem.plant.A, states) + sources(problem)
    return np.abs(image - states[:, None]).max(axis=1)


def references(problem: Problem) -> Floats:
    """Return the reference (p, ny) for every phase."""
    return np.broadcast_to(problem.reference, (problem.period, problem.reference.shape[1]))


def rotations_equivalent(problem: Problem) -> bool:
    """Tell whether neither the reference nor the source depends on the phase."""
    b, reference = problem.plant.b, problem.reference
    return bool(np.all(b == b[0]) and np.all(reference == reference[0]))


def smallest_rotation(problem: Problem, modes: Ints) -> Ints:
    """Return the lexicographically smallest sequence (p,) that is the same cycle."""
    if not rotations_equivalent(problem):
        return modes
    order = modes.tolist()
    return np.array(min(order[j:] + order[:j] for j in range(len(order))))


def equal_modes(problem: Problem) -> Ints:
    """Return, for each mode (m,), the first mode with its dynamics, outputs and conduction."""
    if patterns_of(problem):  # Two pulses that end alike still differ on the way.
        return np.arange(len(problem.plant.A))
    plant, half = problem.plant, half_width(problem)
    count = len(plant.A)
    same = np.ones((count, count), dtype=bool)
    outputs = np.concatenate([plant.C * half, plant.d[..., None]], axis=2)
    size = np.abs(outputs).max(axis=(0, 2), keepdims=True)
    for part in (
        scaled_dynamics(problem),
        plant.b.transpose(1, 0, 2) / half,
        outputs / np.where(size > 0, size, 1),
    ):
        same &= [np.abs(part - one).max(axis=(1, 2)) <= 1e-14 for one in part]
    rows = diode_conditions(problem)
    same &= (rows[:, None] == rows).all(axis=(2, 3))
    return same.argmax(axis=1)


def has_diodes(problem: Problem) -> bool:
    """Tell whether the plant's equations are true only under `diode_conditions`."""
    return bool(problem.conduction or problem.unidirectional)


def diode_conditions(problem: Problem) -> Floats:
    """Return ``F`` (P, k, n + 1): position p conducts continuously while ``F[p] @ [x, 1] <= 0``.

    The rows of ``[conduction]`` come first, and then one for each unidirectional state. No diode
    stops a state that is at least 0, nor one whose rate would be at least 0 if it were at 0. So
    either will do as its condition, and `can_stop` chooses between them.
    """
    if not problem.unidirectional:
        return conduction_of(problem)
    at_least_zero = np.eye(len(problem.lower) + 1)[unidirectional_states(problem)]
    implied = np.where(can_stop(problem)[..., None], at_least_zero, _steps_from_zero(problem))
    return np.concatenate([conduction_of(problem), -implied], axis=1)


def condition_names(problem: Problem) -> list[str]:
    """Return each row of `diode_conditions` in words."""
    return [
        *(f'"{name}" ({text})' for name, text in problem.conduction.items()),
        *(f"{name} >= 0 (unidirectional)" for name in problem.unidirectional),
    ]


def unidirectional_states(problem: Problem) -> list[int]:
    """Return the index of each state that a diode stops at 0."""
    return [problem.plant.states.index(name) for name in problem.unidirectional]


def is_unidirectional(problem: Problem) -> Bools:
    """Which states (n,) a diode stops at 0."""
    return np.isin(problem.plant.states, problem.unidirectional)


def may_rest_at_zero(problem: Problem) -> Bools:
    """The states (n,) whose stops a shield covers. Without a timer, it prevents them instead."""
    return is_unidirectional(problem) & bool(problem.timer)


def can_stop(problem: Problem) -> Bools:
    """Tell (P, unidirectional states) which can fall from 0 in a position, anywhere in the box."""
    steps = _steps_from_zero(problem)
    middle = np.append((problem.upper + problem.lower) / 2, 1)
    return np.asarray(steps @ middle < np.abs(steps[..., :-1]) @ half_width(problem))


def _steps_from_zero(problem: Problem) -> Floats:
    """Rows (P, unidirectional states, n + 1) for each one's rate at 0, times the sample time."""
    flow, stopped = flow_of(problem), unidirectional_states(problem)
    assert flow is not None
    time = problem.plant.sample_time
    # A source that moves is taken at the least that it can be.
    least = (
        np.minimum(flow.b, flow.b + flow.slope * time).min(axis=0) - sources_of(problem).remainder
    )
    rates = np.dstack([flow.A, least])[:, stopped]
    return rates * (1 - np.eye(rates.shape[2])[stopped]) * time


def usual_rows(problem: Problem, rows: Floats) -> Floats:
    """Of ``rows`` (..., P, c, n + 1), those in the position in which the ADC mostly samples."""
    if patterns := patterns_of(problem):
        return rows[..., np.bincount(patterns.first_position).argmax(), :, :]
    return rows.mean(axis=-3)


def nominal_readings(problem: Problem, x: Floats) -> Floats:
    """What the nominal plant's sensors read (M, c) at the states ``x`` (M, n), without errors."""
    rows = usual_rows(problem, sensors_of(problem))
    return x @ rows[:, :-1].T + rows[:, -1] if problem.sensors else x
