"""A design as flat arrays, the form that compiled kernels take."""

from typing import NamedTuple, cast

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.bounds.domains import domains
from lcmpc_explicit.design import Design
from lcmpc_explicit.geometry import Ellipsoid, Polytope


class Model(NamedTuple):
    """The MPC problem for n states, m modes and p phases.

    Both kinds of tube take one form: ``tube_H[j] x <= tube_h[j]`` (padded with rows of zeros) and
    ``z' tube_shape[j] z <= 1`` with ``z = x - cycle[j]``.
    """

    axes: tuple[int, ...]  # n zeros: a tuple's length is a constant to numba, so loops unroll
    A: Floats  # (m, n, n)
    b: Floats  # (p, m, n)
    cycle: Floats  # (p, n)
    cycle_modes: Ints  # (p,)
    Q: Floats  # (n, n)
    P: Floats  # (p, n, n)
    mode_cost: Floats  # (p, m), the input's part of the stage cost
    switch_cost: Floats  # (m + 1, m), of following one mode by another; row m is for the first
    distinct: Bools  # (p, m), false where a mode of equal dynamics costs no more
    lower: Floats  # (n,)
    upper: Floats  # (n,)
    H: Floats  # (r, n)
    h: Floats  # (r,)
    domain_H: Floats  # (m, R, n): mode u may be applied where domain_H[u] x <= domain_h[u]
    domain_h: Floats  # (m, R)
    tube_H: Floats  # (p, facets, n)
    tube_h: Floats  # (p, facets)
    tube_shape: Floats  # (p, n, n)


def flatten_design(design: Design) -> Model:
    """Lay a design out for the kernels."""
    problem, plant = design.problem, design.problem.plant
    p, n = design.cycle.states.shape
    modes = np.array(design.cycle.modes, dtype=np.int64)
    du = plant.u[None] - plant.u[modes][:, None]
    mode_cost = np.einsum("pmi,ij,pmj->pm", du, problem.R, du)

    facets = max(len(s.h) if isinstance(s, Polytope) else 0 for s in design.tube)
    tube_H, tube_h = np.zeros((p, facets, n)), np.ones((p, facets))
    tube_shape = np.zeros((p, n, n))
    for j, section in enumerate(design.tube):
        if isinstance(section, Polytope):
            tube_H[j, : len(section.h)], tube_h[j, : len(section.h)] = section.H, section.h
        else:
            tube_shape[j] = cast(Ellipsoid, section).shape

    G, g = domains(problem)
    numbers = np.hstack([part.reshape(len(g), -1) for part in (plant.A, G, g)])

    def own(array: Floats) -> Floats:
        """Writable and in C order, so that every design meets the same compiled signature."""
        return np.array(array, dtype=np.float64, order="C")

    return Model(
        axes=(0,) * n,
        A=own(plant.A),
        b=own(design.b),
        cycle=own(design.cycle.states),
        cycle_modes=modes,
        Q=own(problem.Q),
        P=own(design.P),
        mode_cost=own(mode_cost),
        switch_cost=np.zeros((len(plant.A) + 1, len(plant.A))),
        distinct=_distinct_modes(numbers, design.b, mode_cost),
        lower=own(problem.lower),
        upper=own(problem.upper),
        H=own(problem.H),
        h=own(problem.h),
        domain_H=own(G),
        domain_h=own(g),
        tube_H=tube_H,
        tube_h=tube_h,
        tube_shape=tube_shape,
    )


def mode_type(count: int) -> type[np.signedinteger]:
    """The narrowest signed integer that holds this many modes. Only a timer needs two bytes."""
    return np.int8 if count <= np.iinfo(np.int8).max else np.int16


def _distinct_modes(numbers: Floats, b: Floats, mode_cost: Floats) -> Bools:
    """Drop duplicate modes that can never win; k equal modes would otherwise tie k**N ways."""
    same = (numbers[:, None] == numbers[None]).all(axis=2)
    earlier = np.tri(len(numbers), k=-1, dtype=bool)
    distinct = np.empty(mode_cost.shape, dtype=bool)
    for j, cost in enumerate(mode_cost):
        duplicate = same & (b[j][:, None] == b[j][None]).all(axis=2)
        wins = (cost[None] < cost[:, None]) | ((cost[None] == cost[:, None]) & earlier)
        distinct[j] = ~(duplicate & wins).any(axis=1)
    return distinct


def quadratic(M: Floats, z: Floats) -> Floats:
    """``z' M z`` for ``z`` of shape (..., n) and ``M`` of shape (n, n) or (..., n, n)."""
    return np.einsum("...i,...ij,...j->...", z, M, z)


def in_constraints(model: Model, x: Floats) -> Bools:
    """Which of the states ``x``, shape (..., n), meet the constraints."""
    in_box = ((x >= model.lower) & (x <= model.upper)).all(axis=-1)
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray(in_box & (x @ model.H.T <= model.h).all(axis=-1))


def advance(model: Model, x: Floats, phase: Ints, mode: Ints) -> Floats:
    """The next states, shape (M, n), for M states, phases and modes."""
    return np.einsum("kij,kj->ki", model.A[mode], x) + model.b[phase, mode]


def stage_cost(model: Model, x: Floats, phase: Ints, mode: Ints) -> Floats:
    """The stage costs of M states, phases and modes."""
    return quadratic(model.Q, x - model.cycle[phase]) + model.mode_cost[phase, mode]
