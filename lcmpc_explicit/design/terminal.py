"""Periodic terminal costs: ``A[j]' P[j+1] A[j] - P[j] + Q <= 0`` along the cycle."""

import warnings
from functools import reduce
from typing import Any

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.errors import InputError, NoSolutionError

TERMINAL_COSTS = ("lyapunov", "lmi")


def symmetric(matrices: Floats) -> Floats:
    """Return the symmetric part of each matrix of a stack."""
    return (matrices + matrices.mT) / 2


def monodromy_matrix(A: Floats) -> Floats:
    """Return ``A[p-1] ... A[0]``."""
    return reduce(np.matmul, A[::-1])


def growth(A: Floats, P: Floats) -> Floats:
    """Return ``A[j]' P[j+1] A[j] - P[j]`` for every phase: (p, n, n)."""
    return symmetric(A.mT @ np.roll(P, -1, axis=0) @ A - P)


def lyapunov_cost(A: Floats, Q: Floats) -> Floats:
    """Solve the periodic Lyapunov equation for a stable cycle's matrices A (p, n, n).

    The result (p, n, n) meets the LMI with equality, and lies below every other solution.
    """
    from scipy.linalg import matrix_balance

    p, n, _ = A.shape
    balanced, (scale, _) = matrix_balance(monodromy_matrix(A), permute=False, separate=True)
    operator, units = np.eye(n * n) - np.kron(balanced.T, balanced.T), np.outer(scale, scale)

    def sweep(last: Floats, weights: Floats) -> Floats:
        costs = np.empty((p, n, n))
        for j in reversed(range(p)):
            last = costs[j] = A[j].T @ last @ A[j] + weights[j]
        return costs

    P: Floats = np.zeros((p, n, n))
    for _ in range(2):  # The second pass solves for the rounding error of the first.
        residual = growth(A, P) + Q
        one_period = sweep(np.zeros((n, n)), residual)[0]
        first = np.linalg.solve(operator, (one_period * units).ravel()).reshape(n, n) / units
        P = symmetric(P + sweep(first, residual))
    return P


def least_decrease(A: Floats, Q: Floats, P: Floats) -> Floats:
    """Return, per phase (p,), the least fall of the terminal cost as a multiple of ``z' Q z``.

    The LMI holds where this is at least 1. The figure does not depend on the states' units.
    """
    whiten = np.linalg.inv(np.linalg.cholesky(Q))
    return np.linalg.eigvalsh(-whiten @ growth(A, P) @ whiten.T)[:, 0]


def check_terminal_cost(A: Floats, Q: Floats, P: Floats) -> None:
    """Refuse a user's P (p, n, n) unless it meets the LMI to six digits.

    Along a stable cycle the LMI makes P positive definite, so that needs no check of its own.
    """
    decrease = least_decrease(A, Q, P)
    phase = int(decrease.argmin())
    if not decrease[phase] >= 1 - 1e-6:
        remedy = "Leave P out to get the smallest one that does"
        if decrease[phase] > 0:
            remedy += f", or multiply it by {np.ceil(1e4 / decrease[phase]) / 1e4:.4f}"
        raise InputError(
            f"[mpc] P does not satisfy the LMI A' P[j+1] A - P[j] + Q <= 0 at phase {phase}: the "
            f"terminal cost falls by {decrease[phase]:.6g} times the stage cost, not by 1. "
            f"{remedy}."
        )


def whitening(A: Floats, P: Floats) -> tuple[Floats, Floats]:
    """Return T (p, n, n) with ``T' P T = I``, and the matrices A for ``z = T w``.

    There every step is a contraction and the unknowns are near 1, which conic solvers need.
    """
    factor = np.linalg.cholesky(P).mT
    T = np.linalg.inv(factor)
    return T, np.roll(factor, -1, axis=0) @ A @ T


def solve_conic(program: Any, failure: str) -> None:
    """Solve a cvxpy program. Inaccurate answers pass, since the callers repair and check them."""
    import cvxpy as cp

    for solver in (cp.CLARABEL, cp.SCS):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                program.solve(solver=solver)
        except cp.SolverError:
            continue
        if program.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return
    raise NoSolutionError(failure)


def lmi_cost(A: Floats, Q: Floats) -> Floats:
    """Find the smallest P (p, n, n) by semidefinite programming.

    The solver's answer is scaled until the LMI holds, and refused unless it then agrees with
    the Lyapunov solution to 1 %.
    """
    import cvxpy as cp

    p, n, _ = A.shape
    T, steps = whitening(A, lyapunov_cost(A, Q))
    weights = symmetric(T.mT @ Q @ T)
    X = [cp.Variable((n, n), symmetric=True) for _ in range(p)]
    lmi = [X[j] - steps[j].T @ X[(j + 1) % p] @ steps[j] >> weights[j] for j in range(p)]
    failure = 'the LMI solver did not reach the smallest P; use terminal_cost="lyapunov"'
    solve_conic(cp.Problem(cp.Minimize(cp.sum([cp.trace(x) for x in X])), lmi), failure)
    found = np.array([x.value for x in X])
    inverse = np.linalg.inv(T)
    P = symmetric(inverse.mT @ found @ inverse)
    decrease = least_decrease(A, Q, P).min()
    if not (decrease > 0 and np.abs(np.linalg.eigvalsh(found) / decrease - 1).max() < 0.01):
        raise NoSolutionError(failure)
    return P / decrease
