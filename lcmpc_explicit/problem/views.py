"""Views of a problem that every step of the design needs."""

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.geometry import Polytope
from lcmpc_explicit.problem import Problem, conduction_of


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
    rows = conduction_of(problem)
    same &= (rows[:, None] == rows).all(axis=(2, 3))
    return same.argmax(axis=1)
