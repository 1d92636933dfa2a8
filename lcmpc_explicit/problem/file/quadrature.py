"""Proven bounds on what a moving source adds to the state in each sample.

Theorem 4 of docs/guarantees.md has the argument. It is that of Petras's self-validating
quadrature: interpolate where the source is analytic, and halve the panels where it is not.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.discretise import hold
from lcmpc_explicit.problem.file.intervals import Samples, sample
from lcmpc_explicit.problem.file.panel import FIT, NODES, POINTS, panel
from lcmpc_explicit.problem.file.signals import Signal, cycles_to_repeat
from lcmpc_explicit.problem.file.tape import Tape, record

_REACH = 4.0  # The radius of the disc of time around a panel, in half panels.
_ELLIPSE = _REACH + math.sqrt(_REACH**2 - 1)  # The largest Bernstein ellipse within that disc.
# A function within M of a constant in that ellipse is within this times M of its interpolant.
_TRUNCATION = 4 * _ELLIPSE ** (1 - NODES) / (_ELLIPSE - 1)
_LEBESGUE = 3.0  # An interpolant on these nodes is at most 2.77 times its greatest value at them.
# A polynomial is at most _OVERSHOOT times its greatest value at these points (Ehlich and Zeller).
_DENSE = chebyshev.chebpts2(129)
_OVERSHOOT = 1 / math.cos((NODES - 1) * math.pi / (2 * (len(_DENSE) - 1)))
_AT_DENSE = chebyshev.chebvander(_DENSE, NODES - 1)

_ROUNDING = 2.0**-44  # Of a panel's size; it covers the fit and the exponentials in float64.
_DECAYED = 2.0**-50  # The rounding that stays in a transition, however far it has decayed.
_TOLERANCE = 2.0**-44  # Of the largest panel's share of b. A panel that errs by more is halved.
_MAX_HALVINGS = 40  # Beyond this, float64 cannot tell the ends of a panel apart.
# The most panels that may be open: these, and so many more for each sample. That limits the work on
# a hopeless source to seconds.
_MAX_PANELS, _PANELS_PER_SAMPLE = 2**16, 32
_BATCH = 2**12  # Panels that are evaluated at once.


class Integral(NamedTuple):
    """One mode's source, in each of the s phases of the q cycles after which its waves repeat."""

    b: Floats  # (q, s, n)
    error: Floats  # (n,), the most by which b can differ from the true integral
    ends: Floats  # (2, q, s, n), the source at the start and at the end of each sample
    remainder: Floats  # (n,), the most by which the source strays from the chord between them
    strayed: Floats  # (n,), how far it is known to stray from that chord at some instant


def enclose(A: Floats, source: Signal, sample_time: float, period: int, where: str) -> Integral:
    """Integrate ``dx/dt = A x + source(t)`` from 0 through each sample, with proven bounds."""
    hold(A, np.zeros((1, len(A))), sample_time)  # It refuses a plant that overflows.
    tape = record(source)
    cycles = cycles_to_repeat(tape.rates, period, sample_time, where)
    edges = source(sample_time * np.arange(cycles * period + 1))
    found = _enclose(tape, A.tobytes(), edges.tobytes(), sample_time)
    if not all(np.isfinite(part).all() for part in found):
        raise InputError(
            f"{where}: the source term cannot be bounded: it jumps to infinity, has no value at "
            "some instant, or moves too fast; write it without a divisor that reaches zero or a "
            "root of a negative number, smooth it, or shorten sample_time"
        )
    b, error, remainder, strayed = found
    shape = (cycles, period, len(A))
    ends = np.stack([edges[:-1], edges[1:]])
    return Integral(b.reshape(shape), error, ends.reshape(2, *shape), remainder, strayed)


@lru_cache(maxsize=128)  # A problem is enclosed when it is read, and again when it is checked.
@np.errstate(all="ignore")
def _enclose(
    tape: Tape, A_bytes: bytes, edge_bytes: bytes, sample_time: float
) -> tuple[Floats, Floats, Floats, Floats]:
    n = len(tape.results)
    A, edges = np.frombuffer(A_bytes).reshape(n, n), np.frombuffer(edge_bytes).reshape(-1, n)
    count, rise = len(edges) - 1, np.diff(edges, axis=0)
    b, error = np.zeros((2, count, n))
    remainder, strayed, size = np.zeros((3, n))

    # Per open panel: its sample, the share of that sample before it, and the transition from its
    # end to the sample's end.
    samples, starts = np.arange(count), np.zeros(count)
    onward: Floats = np.broadcast_to(np.eye(n), (count, n, n))
    for halvings in range(_MAX_HALVINGS + 1):
        width = 0.5**halvings
        transition, responses, own_gain = panel(A, width * sample_time)
        if halvings:
            samples, starts = np.tile(samples, 2), np.concatenate([starts, starts + width])
            onward = np.concatenate([onward @ transition, onward])
        shares = starts[:, None] + width * (POINTS + 1) / 2
        known = _sample_in_batches(tape, (samples[:, None] + shares) * sample_time)
        gain = np.abs(onward) @ own_gain
        height = np.abs(known.values).max(axis=1)
        reached = _times(gain, np.nan_to_num(np.maximum(height - known.doubt, 0), posinf=0))
        size = np.maximum(size, reached.max(axis=0))

        # How far the source can be from its interpolant, and how much of that no halving removes.
        rounding = _ROUNDING * height + _LEBESGUE * known.doubt * ~known.rough[:, None]
        miss = _TRUNCATION * known.variation + _LEBESGUE * known.doubt + _ROUNDING * height
        enough = np.maximum(_TOLERANCE * size, 2 * _times(gain, rounding))
        done = (_times(gain, miss) <= enough).all(axis=1) & np.isfinite(miss).all(axis=1)
        is_crowded = 2 * (~done).sum() > _MAX_PANELS + _PANELS_PER_SAMPLE * count
        done |= halvings == _MAX_HALVINGS or is_crowded

        own, terms = samples[done], FIT @ known.values[done]
        np.add.at(b, own, _times(onward[done], np.einsum("kij,pkj->pi", responses, terms)))
        lost = _DECAYED * height[done] @ own_gain.T
        np.add.at(error, own, _times(gain[done], miss[done]) + lost)
        terms[:, 0] -= edges[own] + rise[own] * (starts[done, None] + width / 2)
        terms[:, 1] -= rise[own] * width / 2
        seen = _greatest(terms)
        remainder = np.maximum(remainder, (_OVERSHOOT * seen + miss[done]).max(axis=0, initial=0))
        strayed = np.maximum(strayed, (seen - miss[done]).max(axis=0, initial=0))
        if done.all():
            break
        samples, starts, onward = samples[~done], starts[~done], onward[~done]
    moves = [tape.operations[k].name != "constant" for k in tape.results]
    return b, error.max(axis=0), remainder * moves, strayed


def _batches(array: Floats) -> list[Floats]:
    return np.array_split(array, len(array) // _BATCH + 1)


def _sample_in_batches(tape: Tape, nodes: Floats) -> Samples:
    found = [sample(tape, batch, _REACH) for batch in _batches(nodes)]
    return Samples(*map(np.concatenate, zip(*found, strict=True)))


def _greatest(terms: Floats) -> Floats:
    """The greatest magnitude (P, n) of Chebyshev series (P, N, n) at the dense points."""
    return np.concatenate([np.abs(_AT_DENSE @ batch).max(axis=1) for batch in _batches(terms)])


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.einsum("pij,pj->pi", matrices, vectors)
