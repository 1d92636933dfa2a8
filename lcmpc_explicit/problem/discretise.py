"""Exact sampling of ``dx/dt = A x + b(t)``, for any A: singular, stiff or badly scaled."""

from collections.abc import Callable

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.errors import InputError

_NODES = 12
_TOLERANCE = 1e-11
_MAX_HALVINGS = 26  # Enough for a kink, and too few for a jump or a pole to pass.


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


def ramp_responses(A: Floats, time: float) -> tuple[Floats, Floats, Floats]:
    """Return e^(A time), and the responses (n, n) by then to the sources 1 and t."""
    transition, (step, ramp) = _responses(A, time, np.eye(2, k=1), np.array([1.0, 0.0]))
    return transition, step, ramp * time


def integrate(
    A: Floats, source: Callable[[Floats], Floats], sample_time: float, period: int, where: str
) -> tuple[Floats, Floats]:
    """Estimate the sampling of a mode whose source moves during the sample; b is (period, n).

    On each panel the source is replaced by a polynomial, which is integrated against the
    exponential exactly, so stiffness costs no accuracy. A panel is halved while the polynomial's
    highest terms still matter. A pulse can hide between the nodes, so the result may be used only
    where `quadrature.enclose` confirms it.
    """
    from numpy.polynomial import chebyshev

    n, nodes = len(A), chebyshev.chebpts2(_NODES)
    fit = np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1))
    derivative = np.vstack([chebyshev.chebder(np.eye(_NODES), scl=2), np.zeros(_NODES)])
    at_start = (-1.0) ** np.arange(_NODES)

    # Per open panel: its phase, its start, and the transition from its end to the sample's end.
    phases = np.arange(period)
    starts = sample_time * phases
    onward: Floats = np.broadcast_to(np.eye(n), (period, n, n))
    b, step = np.zeros((period, n)), sample_time
    with np.errstate(all="ignore"):
        for halvings in range(_MAX_HALVINGS + 1):
            transition, responses = _responses(A, step, derivative, at_start)
            if halvings:
                phases = np.tile(phases, 2)
                starts = np.concatenate([starts, starts + step])
                onward = np.concatenate([onward @ transition, onward])
            terms = fit @ source(starts[:, None] + step * (nodes + 1) / 2)
            gain = np.abs(responses).max(axis=0)
            if not halvings:
                size = gain @ np.abs(terms).max(axis=(0, 1))
            error = np.einsum("pij,pj->pi", np.abs(onward), np.abs(terms[:, -2:]).sum(1) @ gain.T)
            done = (error <= _TOLERANCE * size).all(axis=1)
            last = halvings == _MAX_HALVINGS or len(phases) > 16 * period + 4096
            if last:  # Waves that cancel leave a state only rounding noise, which never settles.
                done |= error.sum(axis=0).max() <= _TOLERANCE * size.max()
            parts = np.einsum("kij,pkj->pi", responses, terms[done])
            np.add.at(b, phases[done], np.einsum("pij,pj->pi", onward[done], parts))
            if done.all():
                return hold(A, b, sample_time)[0], b
            if last:
                break
            phases, starts, onward, step = phases[~done], starts[~done], onward[~done], step / 2
    raise InputError(
        f"{where}: the source term jumps, or moves too fast to integrate over a sample; "
        "smooth it, or shorten sample_time"
    )
