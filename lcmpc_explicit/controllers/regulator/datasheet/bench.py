"""Run a regulator on many plants of its family at once, and read figures off the runs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.controllers.law import Stepping
from lcmpc_explicit.controllers.loop import Loop, close_loop
from lcmpc_explicit.controllers.regulator.datasheet.plants import HeldPlants, PulsedPlants
from lcmpc_explicit.controllers.regulator.sensing.channels import noise_bound
from lcmpc_explicit.cycle.candidates import switching_frequency
from lcmpc_explicit.problem import Problem, reading_names

#: The shortest switching period without a timer, in samples: one on and one off.
MIN_PERIOD = 2
#: A loss rises from this share of max_ripple or max_error on, which leaves a margin for `verify`.
_LIMIT_MARGIN = 0.85
#: The errors of this many samples are drawn at once, which is quicker.
_DRAWN_TOGETHER = 32


@dataclass(frozen=True)
class Traces:
    """The record of M runs of K samples. `Within` describes the last six fields."""

    problem: Problem
    states: Floats  # (K + 1, M, n)
    modes: Ints  # (K, M), those in force
    status: Ints  # (K, M)
    error: Floats  # (K, M, ny)
    lowest_error: Floats
    highest_error: Floats
    breaks: Bools  # (K, M)
    stopped: Bools
    extremes: Floats  # (2, n), over all samples and runs

    @property
    def outside(self) -> Bools:
        """Which samples (K, M) break a constraint or ``[conduction]``."""
        problem = self.problem
        x = self.states[1:]
        beyond = ((x < problem.lower) | (x > problem.upper)).any(axis=2)
        return np.asarray(beyond | self.breaks | (x @ problem.H.T > problem.h).any(axis=2))

    @property
    def deviation(self) -> Floats:
        """The greatest magnitude (K, M, ny) of the error in each sample."""
        return np.maximum(self.highest_error, -self.lowest_error)

    def steady(self, window: int, before: int = 0) -> SteadyFigures:
        """The figures of the ``window`` samples that end ``before`` samples from the runs' end."""
        samples = slice(-window - before, -before or None)
        # The mean is tapered, so that a part of a switching period at either end does not bias it.
        taper = np.hanning(window + 2)[1:-1]
        return SteadyFigures(
            np.average(self.error[samples], axis=0, weights=taper),
            self.highest_error[samples].max(axis=0) - self.lowest_error[samples].min(axis=0),
            switching_frequency(self.problem, self.modes[samples].T),
        )

    def smoothed(self, period: int) -> Floats:
        """The moving average (K, M, ny) of the error over ``period`` samples."""
        padded = np.concatenate([self.error[:1].repeat(period, axis=0), self.error])
        sums = np.cumsum(padded, axis=0)
        return (sums[period:] - sums[:-period]) / period


class SteadyFigures(NamedTuple):
    """The figures of M runs in steady state, with the ripple peak to peak and frequencies in Hz."""

    mean_error: Floats  # (M, ny)
    ripple: Floats  # (M, ny)
    frequency: Floats  # (M,)

    def worst(self) -> SteadyFigures:
        """The greatest magnitudes over the runs."""
        return SteadyFigures(*(np.abs(part).max(axis=0) for part in self))

    def penalty(self, problem: Problem) -> float:
        """A factor on a tuner's loss, which is above 1 if these figures near the user's limits."""
        limits = (self.ripple, problem.max_ripple), (self.mean_error, problem.max_error)
        used = [
            (figure / limit).max() / _LIMIT_MARGIN for figure, limit in limits if limit is not None
        ]
        return float(np.prod(np.maximum(used, 1) ** 2))


def run_plants(
    problem: Problem,
    regulator: Stepping,
    x: Floats,
    points: Floats,
    lengths: list[int],
    seed: int = 0,
    noise: str = "uniform",
    applied: Ints | None = None,
    within_samples: bool = False,
) -> Traces:
    """Run from the states ``x`` (M, n) through a series of stretches with the given ``lengths``.

    ``points`` (stretches, M, parameters) gives each run's conditions and parts in each stretch.

    The ``noise`` of readings and the disturbance is "uniform", "extreme" or "none". A run that is
    given no mode keeps the one in force. With ``within_samples``, the conditions of a stretch
    begin at a random instant of its first sample.
    """
    rng = np.random.default_rng(seed)
    applied = np.zeros(len(x), int) if applied is None else applied
    loop = Loop(regulator, problem, np.zeros(len(x), int), applied)
    kind = PulsedPlants if problem.timer else HeldPlants
    states, modes, statuses, within = [x], [], [], []
    for before, stretch, length in zip([points[0], *points], points, lengths, strict=False):
        jump = (before, rng.random()) if within_samples else None
        plants = kind(problem, stretch, jump)
        noises = _draw_errors(problem, rng, noise, length, len(x))
        for _, _, tick, end in close_loop(loop, plants, states[-1], noises):
            states.append(end)
            modes.append(tick.acting.astype(np.int16))
            statuses.append(tick.status.astype(np.int8))
            within.append(plants.within)
    error, lowest, highest, breaks, stopped, extremes = zip(*within, strict=True)
    mean = np.array(error, float)
    low, high = (
        np.array(part, float) if kind is PulsedPlants else mean for part in (lowest, highest)
    )
    x = np.array(states)
    reached = np.vstack([*extremes, x.min(axis=(0, 1)), x.max(axis=(0, 1))])
    extent = np.array([reached.min(axis=0), reached.max(axis=0)])
    return Traces(
        problem,
        x,
        np.array(modes),
        np.array(statuses),
        mean,
        low,
        high,
        np.array(breaks),
        np.array(stopped),
        extent,
    )


def _draw_errors(
    problem: Problem, rng: np.random.Generator, noise: str, steps: int, runs: int
) -> Iterator[Floats]:
    """Yield the measurement errors and the disturbances (2, runs, c) of each sample."""
    bounds = np.zeros((2, 1, len(reading_names(problem))))
    if noise != "none":
        bounds[0], bounds[1, 0, : len(problem.lower)] = (
            noise_bound(problem),
            problem.hardware.disturbance,
        )
    for first in range(0, steps, _DRAWN_TOGETHER):
        unit = rng.uniform(-1, 1, (min(_DRAWN_TOGETHER, steps - first), 2, runs, bounds.shape[2]))
        yield from bounds * (np.sign(unit) if noise == "extreme" else unit)
