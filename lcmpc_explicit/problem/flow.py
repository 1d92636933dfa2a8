"""How a continuous-time plant moves between two samples."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.problem.checks import check_keys, frozen, shaped
from lcmpc_explicit.problem.discretise import ramp_responses
from lcmpc_explicit.problem.file.signals import Signal

# The instants at which a remainder is estimated: for each sample and each turn of the source's
# fastest wave, and at most over the whole period.
_PROBES, _MOST_PROBES = 32, 2**18


@dataclass(frozen=True, eq=False)
class Flow:
    """``dx/dt = A[mode] x + b[j, mode] + slope[j, mode] t + r(t)``, from the start of phase j.

    A source that moves during a sample is taken as its chord; ``|r|`` is at most ``remainder``.
    """

    A: Floats  # (m, n, n)
    b: Floats  # (s, m, n), where s is 1 or the period
    slope: Floats  # (s, m, n)
    remainder: Floats  # (m, n)

    def after(self, mode: int, time: float) -> tuple[Floats, Floats]:
        """The matrix (n, n) and the offsets (s, n) that take a state ``time`` into a sample."""
        transition, step, ramp = ramp_responses(self.A[mode], time)
        return transition, self.b[:, mode] @ step.T + self.slope[:, mode] @ ramp.T


def held_flow(A: Floats, b: Floats) -> Flow:
    """The flow of matrices (m, n, n) with sources (s, m, n) that are held through each sample."""
    return Flow(*map(frozen, (A, b, np.zeros(b.shape), np.zeros(b.shape[1:]))))


def moving_flow(
    A: Floats, sources: list[Signal], proven: Floats, starts: Floats, sample_time: float
) -> Flow:
    """The flow with one source a mode, for the samples that begin at ``starts`` (s,).

    The remainder is at least the ``proven`` one (m, n). Where a generous estimate is greater it is
    that estimate, because the fingerprints of stored tables and of their exports cover it.
    """
    rates = [rate for source in sources for form in source.forms(starts[:1]) for rate in form.rates]
    turns = max(rates, default=0) * sample_time / (2 * np.pi)
    count = int(min(_PROBES * (1 + turns), _MOST_PROBES / len(starts)))
    # No wave vanishes at all of these.
    share = np.append(np.arange(count) * (np.sqrt(5) - 1) / 2 % 1, 1)
    values = np.stack([source(starts[:, None] + share * sample_time) for source in sources], axis=2)
    first, rise = values[:, 0], values[:, -1] - values[:, 0]
    chord = first[:, None] + share[:, None, None] * rise[:, None]
    remainder = np.maximum(2 * np.abs(values - chord).max(axis=(0, 1)), proven)
    return Flow(*map(frozen, (A, first, rise / sample_time, remainder)))


def read_flow(data: Mapping[str, Any], s: int, m: int, n: int) -> Flow:
    """Restore a stored flow, checking it against the plant's sizes."""
    shapes = {"A": (m, n, n), "b": (s, m, n), "slope": (s, m, n), "remainder": (m, n)}
    where = "stored problem, flow"
    check_keys(data, where, list(shapes))
    return Flow(*(shaped(data[key], where, key, shape) for key, shape in shapes.items()))
