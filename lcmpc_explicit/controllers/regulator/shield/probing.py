"""Random plants of a family, with which the checker tests the bounds for a mistake in their code.

They are sampled by the ordinary reader of equations, which shares nothing with the bounds.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.bounds.enclosure import Enclosure
from lcmpc_explicit.problem import patterns_of

_PLANTS = 24


def probe_plants(
    enclosure: Enclosure, rng: np.random.Generator
) -> Iterator[tuple[str, Floats, Floats]]:
    """Yield a plant in words, and its ``A`` (bands, n, n) and ``b`` (bands, n) over a sample.

    Every other plant is at a corner. About half of them jump to another at a random instant.
    """
    family = enclosure.family
    shares = rng.random((_PLANTS, len(family.names)))
    shares[::2] = shares[::2].round()
    for point in family.lower + shares * (family.upper - family.lower):
        words = f"the plant with {family.describe(point)}"
        after, instant = point.copy(), 1.0
        if enclosure.jumps and (drawn := rng.uniform(-1, 1)) > 0:
            after[: family.conditions], instant = rng.choice(family.corners()), drawn
            words += f", which jumps to {family.describe(after[: family.conditions])}"
        if enclosure.problem.timer:
            yield words, *_pulsed(enclosure, point, after, instant, rng)
        elif instant < 1:
            yield words, *family.reread_jump(point, after, instant)
        else:
            yield words, *family.reread(point)


def _pulsed(
    enclosure: Enclosure, before: Floats, after: Floats, instant: float, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """A random pattern of each band, whose edges are each late by the dead time or not at all."""
    patterns = patterns_of(enclosure.problem)
    assert patterns is not None
    n = len(enclosure.problem.lower)
    A, b = np.tile(np.eye(n), (enclosure.bands, 1, 1)), np.zeros((enclosure.bands, n))
    flows = [enclosure.family.reread_flow(point) for point in (before, after)]
    for band in range(enclosure.bands):
        mode = rng.choice(np.flatnonzero(enclosure.band_of == band))
        edges, positions = (part[mode] for part in patterns.segments)
        late = patterns.dead_share * rng.integers(2, size=len(positions))
        ends = np.minimum(np.maximum.accumulate(edges[1:] + late), 1)
        times = np.union1d(ends, [0, instant])
        for begin, end in itertools.pairwise(times):
            position = positions[np.searchsorted(ends, end)]
            flow = flows[int(end > instant)]
            transition, offset = flow.after(position, (end - begin) * patterns.sample_time)
            A[band], b[band] = transition @ A[band], transition @ b[band] + offset[0]
    return A, b
