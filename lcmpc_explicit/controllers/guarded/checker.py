"""Recheck the cycle, the tube and the terminal costs on which `guarded` rests.

The letters (a) to (d) are the conditions of Theorem 3 in docs/guarantees.md. Every test is written
so that NaN fails it. Deviations from the cycle are measured in half widths of the box.

A true tube contracts by as little as one part in 1e9, which is finer than a general solver's
tolerance. So polytopes are judged by `support`, whose bounds hold by weak duality.
"""

from __future__ import annotations

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats
from lcmpc_explicit.controllers.check import ProofCheck
from lcmpc_explicit.design import Design
from lcmpc_explicit.geometry import Ellipsoid, Polytope
from lcmpc_explicit.geometry.support import support
from lcmpc_explicit.problem import sources_of
from lcmpc_explicit.problem.views import constraints, half_width

_CLOSES = 1e-9  # of each state's larger bound; about what Theorem 2 asks of the cycle
_SHORTFALL = 2e-6  # of the stage cost; a P in a problem file is accepted to six digits
_ROUNDING = 2.0**-48  # of the terms of P's inequality, which nearly cancel on a slow cycle
# The constraints lie within 2 half widths of the cycle. A convex set around the cycle that keeps
# them within this larger box therefore has no point outside it.
_REACH = 3.0


class _ConditionError(Exception):
    """Carries the phase and the reason."""


def check_terminal(design: Design, scale: float = 1.0) -> ProofCheck:
    """Decide whether the tube, and each copy of it down to ``scale``, serves Theorem 1's proof."""
    try:
        with np.errstate(all="ignore"):
            _check_phases(design, scale)
    except _ConditionError as failure:
        phase, reason = failure.args
        return ProofCheck(False, f"phase {phase}: {reason}", phase)
    return ProofCheck(True, "every condition holds")


def _require(ok: Bools | np.bool_ | bool, phase: int, reason: str) -> None:
    if not np.all(ok):
        raise _ConditionError(phase, reason)


def _check_phases(design: Design, scale: float) -> None:
    problem, states, half = design.problem, design.cycle.states, half_width(design.problem)
    allowed, size = constraints(problem), np.maximum(np.abs(problem.lower), np.abs(problem.upper))
    binding = allowed.H.any(axis=1)
    H, h = allowed.H[binding], allowed.h[binding]
    sets = [_section(design, j) for j in range(len(states))]
    for j, u in enumerate(design.cycle.modes):
        after, A = (j + 1) % len(states), problem.plant.A[u]
        miss = np.abs(A @ states[j] + design.b[j, u] - states[after])
        _require(miss <= _CLOSES * size, j, "the cycle is not a cycle of this plant")  # (a)

        inside = sets[j].highest(H * half) <= h - H @ states[j]
        _require(inside, j, "the tube reaches past the constraints")  # (b)

        push = (miss + sources_of(problem).error) / half
        reach = sets[after].level_of_image(sets[j], A * half / half[:, None], push / scale)
        _require(reach <= 1, j, "the cycle's mode can leave the tube")  # (c)

        falls = _cost_falls(A, problem.Q, design.P[j], design.P[after])
        _require(falls, j, "the terminal cost falls by less than the stage cost")  # (d)


def _section(design: Design, phase: int) -> _Facets | _Ball:
    """The tube's set as the controller reads it, which is around the cycle's state."""
    section, half = design.tube[phase], half_width(design.problem)
    if isinstance(section, Ellipsoid):
        shape = section.shape * np.outer(half, half)
        return _Ball(np.linalg.cholesky((shape + shape.T) / 2).T)
    assert isinstance(section, Polytope)
    room = section.h - section.H @ design.cycle.states[phase]
    _require(room > 0, phase, "the tube does not hold the cycle")
    return _Facets(section.H * half / room[:, None])


class _Facets:
    """The deviations z with ``rows @ z <= 1``."""

    def __init__(self, rows: Floats) -> None:
        self.rows = rows

    def highest(self, directions: Floats) -> Floats:
        """An upper bound on each direction times z, over the set."""
        corner = np.full(self.rows.shape[1], _REACH)
        return support(self.rows, np.ones(len(self.rows)), directions, (-corner, corner))

    def level_of_image(self, before: _Facets | _Ball, A: Floats, push: Floats) -> float:
        """The scale at which this set holds ``A @ before``, moved by up to ``push``."""
        return float((before.highest(self.rows @ A) + np.abs(self.rows) @ push).max(initial=0))


class _Ball:
    """The deviations z for which ``root @ z`` is at most 1 long. It has the methods of _Facets."""

    def __init__(self, root: Floats) -> None:
        self.root, self.axes = root, np.linalg.inv(root)

    def highest(self, directions: Floats) -> Floats:
        return np.asarray(np.linalg.norm(directions @ self.axes, axis=1))

    def level_of_image(self, before: _Facets | _Ball, A: Floats, push: Floats) -> float:
        assert isinstance(before, _Ball)  # The sets of a tube are all of one kind.
        stretch = np.linalg.norm(self.root @ A @ before.axes, ord=2)
        return float(stretch + np.sqrt(push @ np.abs(self.root.T @ self.root) @ push))


def _cost_falls(A: Floats, Q: Floats, P: Floats, P_after: Floats) -> bool:
    """Whether ``P - A' P_after A`` is at least Q, but for rounding."""
    whiten = np.linalg.inv(np.linalg.cholesky(Q))
    fall = whiten @ (P - A.T @ P_after @ A) @ whiten.T
    terms = np.abs(P) + np.abs(A.T) @ np.abs(P_after) @ np.abs(A)
    rounding = _ROUNDING * (np.abs(whiten) @ terms @ np.abs(whiten.T)).sum()
    if not np.isfinite(rounding):
        return False
    least = np.linalg.eigvalsh((fall + fall.T) / 2)[0]
    return bool(least > max(1 - _SHORTFALL - rounding, 0))
