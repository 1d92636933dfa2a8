"""Group a timer's patterns into the shield's bands, and turn the shield into quick lookups."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Ints
from lcmpc_explicit.controllers.regulator.shield.proof import Shield
from lcmpc_explicit.controllers.regulator.step.program import KEEP
from lcmpc_explicit.problem.timer import Patterns

#: Interleaved duty ratios that differ by more than this are one of the coarse pairs.
_COARSE_IMBALANCE = 0.2
#: A rule's number fits in a byte.
_MOST_RULES = 256
_RULES_PER_BAND = 5


class Rules(NamedTuple):
    """The shield's ``allowed`` runs as two tables, so that every lookup takes the same time.

    A rule stands for one set of allowed bands. Rule 0 allows none.
    """

    rule_of: Ints  # (reading lines, h, blocks)
    substitute: Ints  # (rules, B): for a wanted mode's band, the nearest allowed mode or `KEEP`


def choose_bands(patterns: Patterns, most: int) -> Ints:
    """Each mode's band (m,), for at ``most`` that many bands if two parts allow it.

    Each input's duty ratios are cut into equal parts. A duty ratio of 0 or of 1 is a part of its
    own, because the shield needs those at the limits. Interleaved inputs are cut by their mean, and
    each of their coarse, unequal pairs is a band of its own.
    """
    duty = patterns.duty
    imbalance = np.zeros((len(duty), 0))
    if patterns.interleaved:
        is_coarse = np.ptp(duty, axis=1, keepdims=True) > _COARSE_IMBALANCE
        duty, imbalance = duty.mean(axis=1, keepdims=True), (1 + duty) * is_coarse

    def bands(parts: int) -> Ints:
        keys = np.hstack([np.where(duty < 1, np.ceil(duty * parts), parts + 1), imbalance])
        return np.unique(keys, axis=0, return_inverse=True)[1].ravel()

    return bands(max((parts for parts in range(2, most) if bands(parts).max() < most), default=2))


def most_rules(patterns: Patterns, bands: int) -> int:
    """The most rules that a shield gets. A chain needs few, as it allows neighbouring bands."""
    return _MOST_RULES if patterns.interleaved else min(_RULES_PER_BAND * bands, _MOST_RULES)


@lru_cache(maxsize=2)
def make_rules(patterns: Patterns, shield: Shield) -> Rules:
    """A band is allowed in a block if its run holds the whole block."""
    band_of = shield.band_of
    assert band_of is not None
    first = np.arange(0, shield.grid.cells[shield.axis], shield.stride)[:, None]
    runs = shield.allowed[:, :, None]
    allows = (runs[..., 0] <= first) & (first + shield.stride - 1 <= runs[..., 1])
    bands = allows.shape[-1]
    listed = np.vstack([np.zeros(bands, bool), allows.reshape(-1, bands)])
    sets, set_of, counts = np.unique(listed, axis=0, return_inverse=True, return_counts=True)
    sets, rule_of_set = _limit_sets(sets, counts, most_rules(patterns, bands))
    middles = np.array([patterns.duty[band_of == band].mean(axis=0) for band in range(bands)])
    distance = np.linalg.norm(middles[:, None] - patterns.duty, axis=2)
    nearest = np.where(sets[:, None, band_of], distance, np.inf).argmin(axis=2)
    substitute = np.where(sets | ~sets.any(axis=1, keepdims=True), KEEP, nearest)
    return Rules(rule_of_set[set_of.ravel()[1:]].reshape(allows.shape[:-1]), substitute)


def _limit_sets(sets: Bools, counts: Ints, most: int) -> tuple[Bools, Ints]:
    """At ``most`` that many of the ``sets``, and for each given set the one that stands for it.

    The empty set stays first. A rare set gives way to the largest subset that is kept, which is
    safe. Every band alone is kept too, so no set becomes empty.
    """
    if len(sets) <= most:
        return sets, np.arange(len(sets))
    bands = sets.shape[1]
    commonest = 1 + np.argsort(-counts[1:], kind="stable")[: most - bands - 1]
    kept = np.vstack([sets[:1], np.eye(bands, dtype=bool), sets[commonest]])
    is_subset = ~(kept & ~sets[:, None]).any(axis=2)
    return kept, np.where(is_subset, kept.sum(axis=1), -1).argmax(axis=1)
