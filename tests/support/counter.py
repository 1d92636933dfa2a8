"""A plant behind a centre-aligned counter with dead time, followed one tick at a time.

It shares no code with the package. A tick is short enough that every edge, and the end of every
dead time, falls between two ticks.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

# What an input does during dead time.
HIGH, LOW, LATE, RANDOM = MANNERS = range(4)


@dataclass
class Board:
    """``rates(*inputs)`` gives the rows ``[A b]`` for inputs of 0 and 1."""

    rates: object
    inputs: int
    period: float
    ticks: int  # in a period; the counter's top is half of this
    dead_ticks: int

    def __post_init__(self):
        bits = np.arange(2**self.inputs)[:, None] >> np.arange(self.inputs) & 1
        rows = np.array([self.rates(*one) for one in bits], float)
        square = np.concatenate([rows, 0 * rows[:, :1]], axis=1)
        self._moves = expm(square * self.period / self.ticks)
        self._rng = np.random.default_rng(0)

    def levels(self, compare, inverted):
        """What the timer asks (ticks, M, inputs) of each input, for compare values (M, inputs)."""
        top = self.ticks / 2
        counter = top - np.abs(np.arange(self.ticks) + 0.5 - top)
        return (counter[:, None, None] > compare) != inverted

    def sample(self, x, before, compare, inverted, manner):
        """The states (ticks + 1, M, n) and the true inputs (ticks, M, inputs) through a period.

        The period before it had the compare values ``before``.
        """
        asked = np.concatenate([self.levels(one, inverted) for one in (before, compare)])
        now = asked[self.ticks :]
        dead = np.zeros(now.shape, bool)
        for back in range(1, self.dead_ticks + 1):
            dead |= asked[self.ticks - back : -back] != now
        choices = [True, False, ~now, self._rng.random(now.shape) < 0.5]
        high = np.where(dead, np.choose(np.reshape(manner, (-1, 1)), choices), now)
        path = [np.column_stack([x, np.ones(len(x))])]
        for position in high @ 2 ** np.arange(self.inputs):
            path.append(np.einsum("kij,kj->ki", self._moves[position], path[-1]))
        return np.array(path)[..., :-1], high


def _buck(s):
    L, C = 15e-6, 22e-6
    return [[-1 / 2.5 / C, 1 / C, 0], [-1 / L, -0.03 / L, 12 * s / L]]


def _boost(s):
    L, C, off = 47e-6, 22e-6, 1 - s
    return [[-1 / 12 / C, off / C, 0], [-off / L, -0.08 / L, (12 - 0.5 * off) / L]]


def _buck_boost(buck, boost):
    L, C, off = 33e-6, 22e-6, 1 - boost
    return [[-1 / 8 / C, off / C, 0], [-off / L, -0.06 / L, 14 * buck / L]]


# The converters of the files of these names in tests/cases, written out again.
BOARDS = {
    "pulsed-buck": Board(_buck, 1, 4e-6, 160, 1),
    "pulsed-boost": Board(_boost, 1, 5e-6, 200, 2),
    "pulsed-buck-boost": Board(_buck_boost, 2, 5e-6, 400, 2),
}
