"""The state between two samples: its path, and a bound on how far it can pass a constraint."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.problem import Problem, flow_of, sources_of
from lcmpc_explicit.problem.discretise import ramp_responses
from lcmpc_explicit.problem.flow import Flow
from lcmpc_explicit.problem.views import constraints, half_width, references

_TOLERANCE = 5e-5  # of a constraint's range: what one piece's curvature may add to the bound
_MOST_PIECES = 2048  # of one sample
_LEAST_POINTS = 128  # at which a cycle is traced in each sample
_POINTS_PER_RADIAN = 32  # of the plant's fastest ringing, if that asks for more
# These two cover float64 rounding.
_ROUND_UP = 1 + 1e-9  # on a rise over the chord
_ROUNDING = 1e-12  # of the size of a constraint's terms, in an envelope


class CyclePath(NamedTuple):
    """A cycle at K evenly spaced instants of each sample, both ends included."""

    states: Floats  # (p, K, n)
    errors: Floats  # (p, K, ny), against a reference that is linear between its samples


class Envelope(NamedTuple):
    """One mode's K linear bounds on each of the r constraints ``H x <= h``.

    From a state ``x`` of the box at phase ``j``, ``H x(t)`` stays below the greatest of ``H x`` and
    the K values ``G[k] x + c[k, j % s]`` until the next sample.
    """

    G: Floats  # (K, r, n)
    c: Floats  # (K, s, r)
    share: Floats  # (K,), of the sample that has passed at the end of each bound's piece
    travel: Floats  # (r,), the most by which any of these exceeds H x


def trace_cycle(problem: Problem, modes: Ints, states: Floats) -> CyclePath | None:
    """Follow the cycle ``modes`` (p,) through its points (p, n); None without a flow."""
    if (flow := flow_of(problem)) is None:
        return None
    plant = problem.plant
    p = len(modes)
    radians = np.abs(np.linalg.eigvals(flow.A).imag).max() * plant.sample_time
    points = int(np.clip(_POINTS_PER_RADIAN * radians, _LEAST_POINTS, _MOST_PIECES))
    share = np.linspace(0, 1, points + 1)
    path = np.empty((p, len(share), states.shape[1]))
    length = plant.sample_time * share[1]
    phases = np.arange(p) % len(flow.b)
    responses = np.array([ramp_responses(A, length) for A in flow.A])[modes]
    transition, step, ramp = responses.transpose(1, 0, 2, 3)
    b, slope = flow.b[phases, modes, :, None], flow.slope[phases, modes, :, None]
    x = states[..., None]
    for k in range(len(share)):
        path[:, k] = x[..., 0]
        x = transition @ x + step @ (b + slope * k * length) + ramp @ slope
    wanted = references(problem)[:, None]
    wanted = wanted + share[:, None] * (np.roll(wanted, -1, axis=0) - wanted)
    return CyclePath(path, path @ plant.C[modes].mT + plant.d[modes, None] - wanted)


@lru_cache(maxsize=2)
def envelopes(problem: Problem) -> tuple[Envelope, ...]:
    """The envelope of each mode, as docs/guarantees.md derives it; none without a flow."""
    H = constraints(problem).H
    half = half_width(problem)
    flow = flow_of(problem)
    return tuple(_envelope(problem, flow, u, H, half) for u in range(len(flow.A))) if flow else ()


def rise_over_chord(problem: Problem, mode: int, H: Floats, half: Floats) -> Floats:
    """The most (r,) by which ``H x`` can rise over its chord in a sample; 0 without a flow.

    The sample starts within ``half`` of the box's middle.
    """
    if (flow := flow_of(problem)) is None:
        return np.zeros(len(H))
    G, c, share, _ = _envelope(problem, flow, mode, H, half)
    slopes = G - H - share[:, None, None] * (H @ problem.plant.A[mode] - H)
    ends = problem.plant.b[:, mode] @ H.T - np.abs(H) @ problem.hardware.disturbance
    rise = slopes @ (problem.upper + problem.lower) / 2 + np.abs(slopes) @ half
    most = (rise[:, None] + c - share[:, None, None] * ends).max(axis=(0, 1))
    return np.maximum(most, 0) * _ROUND_UP


def _envelope(problem: Problem, flow: Flow, mode: int, H: Floats, half: Floats) -> Envelope:
    """Theorem 4's bounds: on each piece of the sample, the tangent plus the most that it bends.

    Each piece is first tried at twice the last one's length, and halved until it bends little.
    """
    from scipy.linalg import expm

    A = flow.A[mode]
    b = flow.b[:, mode]
    slope = flow.slope[:, mode]
    whole = problem.plant.sample_time
    middle = problem.lower + half_width(problem)
    tolerance = _TOLERANCE * 2 * np.abs(H) @ half
    # The second derivative obeys d/dt x'' = A x'', and starts within this over the whole box.
    curvature = np.abs((middle @ A.T + b) @ A.T + slope).max(axis=0) + np.abs(A @ A) @ half
    # Entry by entry, |exp(A s)| is at most exp(majorant * length) for any s up to that length.
    majorant = np.where(np.eye(len(A), dtype=bool), np.maximum(A, 0), np.abs(A))
    majorant = majorant * half / half[:, None]

    G, c, ends = [], [], []
    start = 0.0
    length = whole
    strayed = np.zeros(len(H))
    while start < whole:
        transition, offset = flow.after(mode, start)
        length = min(2 * length, whole - start)
        while True:
            with np.errstate(all="ignore"):  # a long piece of a stiff plant overflows
                gain = np.abs(H @ transition) @ (expm(majorant * length) * half[:, None] / half)
                bend = gain @ curvature * length**2 / 2
            if (bend <= tolerance).all() or length <= whole / _MOST_PIECES:
                break
            length /= 2
        strayed = strayed + length * gain @ sources_of(problem).remainder[mode]
        disturbed = np.abs(H) @ problem.hardware.disturbance * (start + length) / whole
        G.append(H @ (transition + length * A @ transition))
        tangent = offset + length * (offset @ A.T + b + slope * start)
        c.append(tangent @ H.T + np.nan_to_num(bend + strayed, nan=np.inf) + disturbed)
        start = whole if length >= whole - start else start + length
        ends.append(start / whole)
    rows = np.array(G)
    offsets = np.array(c) + _ROUNDING * np.abs(H) @ (np.abs(middle) + half)
    travel = (rows - H) @ middle + np.abs(rows - H) @ half + offsets.max(axis=1)
    return Envelope(rows, offsets, np.array(ends), travel.max(axis=0))
