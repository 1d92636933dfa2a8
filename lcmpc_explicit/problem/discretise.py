"""Exact sampling of ``dx/dt = A x + b(t)``, for any A: singular, stiff or badly scaled."""

from collections.abc import Callable

import numpy as np

from ..arrays import Floats
from ..errors import InputError

_NODES = 8
_MAX_PANELS = 256


def _responses(A: Floats, step: float, generator: Floats, output: Floats) -> tuple[Floats, Floats]:
    """Return e^(A step), (n, n), and the response to each of k source shapes, (k, n, n).

    The shapes are ``output @ expm(generator * s)`` for s from 0 to 1 over the step. Appending
    their generator to A gives every integral from one exponential, with no inverse of A.
    """
    from scipy.linalg import expm, matrix_balance

    n, k = len(A), len(output)
    block = np.zeros((n * (k + 1), n * (k + 1)))
    with np.errstate(all="ignore"):
        balanced, (scale, _) = matrix_balance(A, permute=False, separate=True)
        block[:n, :n] = balanced * step
        block[:n, n:] = np.kron(output, np.eye(n))
        block[n:, n:] = np.kron(generator, np.eye(n))
        top = expm(block)[:n] if np.abs(block).max() < 1e30 else np.full_like(block[:n], np.inf)
        parts = top.reshape(n, k + 1, n).swapaxes(0, 1) * (scale[:, None] / scale)
        parts[1:] *= step
    if not np.isfinite(parts).all():
        raise InputError(
            "[plant]: the state overflows within one sample; check sample_time, and the signs "
            "and SI prefixes in the equations (m is milli, M is mega)"
        )
    return parts[0], parts[1:]


def hold(A: Floats, b: Floats, sample_time: float) -> tuple[Floats, Floats]:
    """Sample one mode with each row of ``b``, (s, n), held through its sample."""
    transition, (gain,) = _responses(A, sample_time, np.zeros((1, 1)), np.ones(1))
    with np.errstate(all="ignore"):  # The caller refuses what is not finite.
        return transition, b @ gain.T


def integrate(
    A: Floats, source: Callable[[Floats], Floats], sample_time: float, period: int, where: str
) -> tuple[Floats, Floats]:
    """Sample one mode with a source that moves during the sample; b is (period, n).

    On each panel the source is interpolated at Gauss nodes, and the polynomial is integrated
    against the exponential exactly, so stiffness costs no accuracy. Panels are halved until
    the result settles.
    """
    from numpy.polynomial import legendre

    nodes = legendre.leggauss(_NODES)[0]
    fit = np.linalg.inv(legendre.legvander(nodes, _NODES - 1))
    derivative = np.vstack([legendre.legder(np.eye(_NODES), scl=2), np.zeros(_NODES)])
    at_start = (-1.0) ** np.arange(_NODES)
    starts = sample_time * np.arange(period)[:, None]

    def sweep(panels: int) -> tuple[Floats, Floats]:
        step = sample_time / panels
        transition, responses = _responses(A, step, derivative, at_start)
        weights = np.einsum("kq,kij->qij", fit, responses)
        total, size = np.zeros((2, period, len(A)))
        for panel in range(panels):
            values = source(starts + step * (panel + (nodes + 1) / 2))
            total = total @ transition.T + np.einsum("qij,pqj->pi", weights, values)
            size += np.einsum("qij,pqj->pi", np.abs(weights), np.abs(values))
        # A state that the source barely reaches has rounding noise, and no size of its own.
        return total, size.max(axis=0) + 1e-6 * size.max()

    with np.errstate(all="ignore"):
        panels, (b, size) = 1, sweep(1)
        while panels < _MAX_PANELS:
            panels *= 2
            coarse, (b, size) = b, sweep(panels)
            if (np.abs(b - coarse) <= 1e-11 * size).all():
                break
        if not (np.abs(b - coarse) <= 1e-7 * size).all():
            raise InputError(
                f"{where}: the source term jumps, or moves too fast to integrate over a sample; "
                "smooth it, or shorten sample_time"
            )
    return hold(A, b, sample_time)[0], b
