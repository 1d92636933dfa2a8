"""The ``[timer]`` section, and the pulse patterns that such a timer plays.

With a timer, a sample is one switching period and a mode is a pulse pattern. The rows of the
control set are then called positions. The timer is centre-aligned: its counter rises from 0 to
``levels`` in the first half of the sample, and falls back to 0 in the second.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.checks import frozen, integer, shaped, shown
from lcmpc_explicit.problem.discretise import hold
from lcmpc_explicit.problem.flow import Flow
from lcmpc_explicit.problem.limits import MAX_PATTERNS
from lcmpc_explicit.problem.plant import Plant


@dataclass(frozen=True, init=False)
class Timer:
    """A centre-aligned PWM timer. With one, ``sample_time`` is the switching period.

    Parameters
    ----------
    levels : int
        An input is high for ``k / levels`` of the sample, centred in it, and low for the rest.
    dead_time : float
        In seconds. After each edge, the input may have either value for this long.
    min_pulse : float
        In seconds. Patterns with a shorter pulse or a shorter gap are left out. With
        interleaved inputs, each half of a pulse must be this long.
    interleaved : bool, optional
        Whether two inputs switch half a period apart, or else one at a time. By default this
        follows from the equations.
    """

    levels: int
    dead_time: float
    min_pulse: float
    interleaved: bool | None

    def __init__(
        self,
        *,
        levels: int,
        dead_time: float = 0.0,
        min_pulse: float = 0.0,
        interleaved: bool | None = None,
    ) -> None:
        if not isinstance(interleaved, bool | None):
            raise InputError(f"[timer] interleaved must be true or false, not {shown(interleaved)}")
        levels = integer(levels, "[timer] levels", 2, MAX_PATTERNS - 1)
        vars(self).update(levels=levels, interleaved=interleaved)
        for key, value in (("dead_time", dead_time), ("min_pulse", min_pulse)):
            vars(self)[key] = seconds = float(shaped(value, f"[timer] {key}", "in seconds", ()))
            if seconds < 0:
                raise InputError(f"[timer] {key} is a length of time; drop the minus sign")


class Segments(NamedTuple):
    """Each mode's sample as S consecutive stretches of time. A stretch may have no length."""

    edges: Floats  # (m, S + 1): where they begin and end, as shares of the sample from 0 to 1
    position: Ints  # (m, S): the row of the control set that is applied in each


@dataclass(frozen=True, eq=False)
class Patterns:
    """The m pulse patterns of a problem, for its nu inputs.

    An input is high while the counter is above its compare value. An inverted input is high while
    the counter is below it, which centres its pulse on the ends of the sample.
    """

    timer: Timer
    sample_time: float
    positions: Floats  # (P, nu), the control set
    compare: Ints  # (m, nu), from 0 to the timer's levels
    inverted: Bools  # (nu,)
    interleaved: bool

    @cached_property
    def duty(self) -> Floats:
        """The share (m, nu) of the sample for which each input is high."""
        levels = self.timer.levels
        return np.where(self.inverted, self.compare, levels - self.compare) / levels

    @cached_property
    def is_high(self) -> Bools:
        """Which inputs (P, nu) have the greater of their two values in each position."""
        return self.positions > self.positions.min(axis=0)

    @property
    def dead_share(self) -> float:
        """The dead time, as a share of the sample."""
        return self.timer.dead_time / self.sample_time

    @cached_property
    def segments(self) -> Segments:
        """The patterns without dead time. A position that the control set lacks is -1."""
        first_half = np.sort(self.compare, axis=1) / (2 * self.timer.levels)
        edges = np.pad(first_half, [(0, 0), (1, 0)])
        edges = np.hstack([edges, 1 - edges[:, ::-1]])
        counter = self.timer.levels * (1 - np.abs(edges[:, 1:] + edges[:, :-1] - 1))
        high = (counter[..., None] > self.compare[:, None]) != self.inverted
        matches = (high[:, :, None] == self.is_high).all(axis=-1)
        position = np.where(matches.any(axis=-1), matches.argmax(axis=-1), -1)
        # A stretch without length takes the position of the nearest one that has some.
        index = np.arange(position.shape[1])
        distance = np.where(np.diff(edges)[:, None] > 0, np.abs(index[:, None] - index), np.inf)
        return Segments(edges, np.take_along_axis(position, distance.argmin(axis=-1), axis=1))

    @property
    def first_position(self) -> Ints:
        """The position (m,) at each sample's start, which is also the one at its end."""
        return self.segments.position[:, 0]

    @cached_property
    def main_line(self) -> Ints:
        """The modes of a steady state, in order. Interleaved inputs then have equal widths."""
        return np.flatnonzero((np.ptp(self.duty, axis=1) == 0) | (not self.interleaved))

    @cached_property
    def changes(self) -> Ints:
        """The number of edges (m, m) in a sample of the second mode, after one of the first."""
        within = 2 * ((self.compare > 0) & (self.compare < self.timer.levels)).sum(axis=1)
        first = self.is_high[self.first_position]
        return (first[:, None] != first).sum(axis=2) + within


def pulsed_plant(plant: Plant, flow: Flow, patterns: Patterns) -> Plant:
    """Sample each pattern exactly, from the ``plant`` and the ``flow`` of the positions.

    The outputs are those at the sample's start, and ``u`` holds each input's mean.
    """
    edges, position = patterns.segments
    m, n = len(edges), len(plant.states)
    lengths = np.diff(edges)
    A, b = np.tile(np.eye(n), (m, 1, 1)), np.zeros((m, 1, n))
    held: dict[tuple[int, float], tuple[Floats, Floats]] = {}
    for mode, segment in zip(*np.nonzero(lengths), strict=True):
        key = own, length = position[mode, segment], lengths[mode, segment]
        if key not in held:
            held[key] = hold(flow.A[own], flow.b[:, own], length * plant.sample_time)
        transition, offset = held[key]
        A[mode], b[mode] = transition @ A[mode], b[mode] @ transition.T + offset
    low, high = plant.u.min(axis=0), plant.u.max(axis=0)
    return replace(
        plant,
        A=frozen(A),
        b=frozen(b.transpose(1, 0, 2)),
        C=frozen(plant.C[patterns.first_position]),
        d=frozen(plant.d[patterns.first_position]),
        u=frozen(low + patterns.duty * (high - low)),
    )
