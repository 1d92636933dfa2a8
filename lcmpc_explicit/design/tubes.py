"""Periodic invariant tubes around a cycle: polytopic (Algorithm 1) and ellipsoidal (log-det).

Both are computed for the deviation z from the cycle in half widths, where every constraint reads
``g @ z <= 1``. Both contract a little at each step and keep a little off the constraints, so
that rounding cannot take a state out of them.
"""

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.bounds.domains import domains
from lcmpc_explicit.cycle.cycle import Cycle
from lcmpc_explicit.design.terminal import (
    growth,
    lyapunov_cost,
    monodromy_matrix,
    solve_conic,
    symmetric,
    whitening,
)
from lcmpc_explicit.errors import NoSolutionError
from lcmpc_explicit.geometry import Ellipsoid, Polytope
from lcmpc_explicit.geometry.support import essential_rows, support
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.problem.views import constraints, half_width, scaled_dynamics

Tube = tuple[Polytope, ...] | tuple[Ellipsoid, ...]

MAX_ROUNDS, MAX_FACETS = 10_000, 5_000
_CONTRACTION = 1e-9
_USE_ELLIPSOIDS = 'Set terminal_set = "ellipsoidal" in [mpc], or choose a cycle that decays faster.'
_USE_POLYTOPES = 'Set terminal_set = "polytopic" in [mpc], or choose a cycle that decays faster.'
# Deviations within the constraints lie in a box of 2; the slack keeps its faces inactive.
_REACH = 2.5


def polytopic_tube(problem: Problem, cycle: Cycle) -> tuple[Polytope, ...]:
    """Return the maximal invariant tube inside the constraints: one polytope a phase.

    Raises
    ------
    NoSolutionError
        If the recursion does not converge within `MAX_ROUNDS` rounds and `MAX_FACETS` facets
        (fewer for long periods).
    """
    A, normals = _deviation_model(problem, cycle)
    p, n, _ = A.shape
    box = np.full(n, -_REACH), np.full(n, _REACH)
    # Rounding grows with the steepest row: a cycle near a constraint, or a very loose bound.
    margin = max(_CONTRACTION, 1e-12 * _steepest_row(A, normals))
    A, normals, tolerance = A * (1 + margin), normals * (1 + margin), margin / 8

    # Pruning takes the square of the facets at every phase, so a long period affords fewer.
    max_facets = int(MAX_FACETS * min(1, np.sqrt(8 / p)))
    unconverged = NoSolutionError(
        f"the polytopic tube does not converge within {MAX_ROUNDS} rounds and {max_facets} "
        f"facets (the cycle's spectral radius is {cycle.radius:.9g}). {_USE_ELLIPSOIDS}"
    )

    def pruned(rows: Floats) -> Floats:
        rows = rows[np.abs(rows).sum(axis=1) * _REACH > 1]
        rows = rows[essential_rows(rows, np.ones(len(rows)), box, tolerance)]
        if len(rows) > max_facets:
            raise unconverged
        return rows

    def sweep(first: Floats) -> list[Floats]:
        """Pull phase 0's rows back through one period: a round of Algorithm 1."""
        sets = [first]
        for j in reversed(range(p)):
            sets.append(pruned(np.vstack([normals[j], sets[-1] @ A[j]])))
        return sets[:0:-1]

    # After the first round, only phase 0's newest rows need following: a row that cuts nothing
    # off has no successor that does.
    rows = newest = sweep(np.empty((0, n)))[0]
    monodromy, prune_at = monodromy_matrix(A), 64
    for _ in range(MAX_ROUNDS):
        newest = newest @ monodromy
        newest = newest[support(rows, np.ones(len(rows)), newest, box) > 1 + tolerance]
        if not len(newest):
            break
        rows = np.vstack([rows, newest])
        if len(rows) > prune_at:
            rows = pruned(rows)
            prune_at = min(max(64, 2 * len(rows)), max(max_facets, len(rows) * 9 // 8))
    else:
        raise unconverged
    sets = sweep(rows)

    tube = []
    for rows, point in zip(sets, cycle.states, strict=True):
        length = np.linalg.norm(rows, axis=1)
        H = rows / length[:, None] / half_width(problem)
        tube.append(Polytope(H, 1 / length + H @ point))
    _check(problem, cycle, tuple(tube), _USE_ELLIPSOIDS)
    return tuple(tube)


def ellipsoidal_tube(problem: Problem, cycle: Cycle) -> tuple[Ellipsoid, ...]:
    """Return the invariant tube of ellipsoids with the largest product of volumes."""
    import cvxpy as cp

    A, normals = _deviation_model(problem, cycle)
    p, n, _ = A.shape
    # Level sets of a Lyapunov function are a tube already: the scale, and the repair.
    weight = np.mean(normals.mT @ normals, axis=0)
    lyapunov = lyapunov_cost(A, weight)
    T, steps = whitening(A, lyapunov * _overshoot(normals, lyapunov))
    X = [cp.Variable((n, n), symmetric=True) for _ in range(p)]
    conditions = []
    for j, rows in enumerate(normals @ T):
        conditions.append(X[(j + 1) % p] >> steps[j] @ X[j] @ steps[j].T)
        conditions.append(cp.sum(cp.multiply(rows @ X[j], rows), axis=1) <= 1)
    program = cp.Problem(cp.Maximize(cp.sum([cp.log_det(x) for x in X]) / p), conditions)
    solve_conic(program, f"the log-det problem of the tube was not solved. {_USE_POLYTOPES}")

    values, vectors = np.linalg.eigh(np.array([x.value for x in X]))
    shapes = vectors / np.maximum(values, 1e-9)[:, None] @ vectors.mT
    # Scaling every set alike cannot restore invariance. Adding the solution of a Lyapunov
    # equation does: it lowers the growth at each phase by a multiple of the identity.
    excess = np.linalg.eigvalsh(growth(steps, shapes))[:, -1]
    excess = np.maximum(excess, 0) + _CONTRACTION * np.linalg.eigvalsh(shapes)[:, -1]
    shapes = shapes + lyapunov_cost(steps, excess[:, None, None] * np.eye(n))
    shapes *= _overshoot(normals @ T, shapes) * (1 + 1e-7)
    back = np.linalg.inv(T) / half_width(problem)
    shapes = symmetric(back.mT @ shapes @ back)
    tube = tuple(map(Ellipsoid, cycle.states, shapes))
    _check(problem, cycle, tube, _USE_POLYTOPES)
    return tube


def tube_excess(problem: Problem, cycle: Cycle, tube: Tube) -> float:
    """Return the share by which a tube's sets overshoot the constraints or, mapped, the next set.

    The tube is invariant and inside the constraints if this is at most 0. Polytopes are judged by
    linear programming duality and ellipsoids by eigenvalues; neither involves cdd.
    """
    A, normals = _deviation_model(problem, cycle)
    half = half_width(problem)
    shapes = np.array([s.shape * np.outer(half, half) for s in tube if isinstance(s, Ellipsoid)])
    if len(shapes):
        stretch = np.linalg.norm(whitening(A, shapes)[1], ord=2, axis=(1, 2)).max()
        return float(max(stretch, np.sqrt(_overshoot(normals, shapes))) - 1)
    sets = []
    for polytope, point in zip(tube, cycle.states, strict=True):
        assert isinstance(polytope, Polytope)
        room = polytope.h - polytope.H @ point
        if np.any(room <= 0):
            return np.inf
        sets.append(polytope.H * half / room[:, None])
    box = np.full(len(half), -_REACH), np.full(len(half), _REACH)
    reach = [
        support(rows, np.ones(len(rows)), np.vstack([normals[j], following @ A[j]]), box).max()
        for j, (rows, following) in enumerate(zip(sets, sets[1:] + sets[:1], strict=True))
    ]
    return float(np.max(reach) - 1)


def _check(problem: Problem, cycle: Cycle, tube: Tube, remedy: str) -> None:
    """Refuse a tube that is not proven invariant and inside the constraints."""
    excess = tube_excess(problem, cycle, tube)
    if not excess <= 0:
        raise NoSolutionError(
            f"rounding leaves the tube short of invariant, by {excess:.2g} of its size. {remedy}"
        )


def _deviation_model(problem: Problem, cycle: Cycle) -> tuple[Floats, Floats]:
    """Return the cycle's matrices (p, n, n) and the rows (p, r, n) that it must keep."""
    allowed = constraints(problem)
    binding = allowed.H.any(axis=1)
    H, h = allowed.H[binding], allowed.h[binding]
    G, g = (part[cycle.modes] for part in domains(problem))
    rows = np.concatenate([np.broadcast_to(H, (len(G), *H.shape)), G], axis=1)
    room = np.hstack([h - cycle.states @ H.T, g - np.einsum("jrn,jn->jr", G, cycle.states)])
    return scaled_dynamics(problem)[cycle.modes], rows * half_width(problem) / room[..., None]


def _steepest_row(A: Floats, normals: Floats) -> float:
    """Estimate the largest 1-norm of a constraint that is pulled back through the cycle."""
    transition, pulled = np.eye(A.shape[1]), []
    for step, normal in zip(A, normals, strict=True):
        pulled.append(normal @ transition)
        transition = step @ transition
    rows = np.vstack(pulled)
    steepest = max(np.abs(rows).sum(axis=1).max(), np.abs(normals).sum(axis=2).max())
    for _ in range(MAX_ROUNDS.bit_length()):
        steepest = max(steepest, np.abs(rows @ transition).sum(axis=1).max())
        transition = transition @ transition
    return float(steepest)


def _overshoot(normals: Floats, shapes: Floats) -> float:
    """Return the factor on the shapes (p, n, n) at which their ellipsoids just fit."""
    stretched = np.linalg.solve(np.linalg.cholesky(shapes), normals.mT)
    return float(np.sum(stretched**2, axis=1).max())
