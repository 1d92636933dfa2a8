"""Run a regulator on many plants of its family at once, and read figures off the runs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.bounds.family import Family, family_of
from lcmpc_explicit.controllers.regulator.shield import noise_bound
from lcmpc_explicit.cycle.candidates import switching_frequency
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.problem.conduction import breaks_conduction
from lcmpc_explicit.problem.hardware import quantise


class Runnable(Protocol):
    """A regulator for many runs: ours, its export, or one to compare it with."""

    def blank_memory(self, runs: int) -> Any:
        """The memory of runs that have not begun."""
        ...

    def give_set_points(self, memory: Any, conditions: Floats) -> None:
        """Tell each run those of its ``conditions`` (M, k) that are set points."""
        ...

    def step(self, x: Floats, applied: Ints, memory: Any) -> tuple[Ints, Ints]:
        """Modes and statuses for readings (M, n), given the modes in force."""
        ...


@dataclass(frozen=True)
class Traces:
    """M runs of K samples. ``error`` is each output less its reference."""

    problem: Problem
    states: Floats  # (K + 1, M, n)
    error: Floats  # (K, M, ny)
    modes: Ints  # (K, M), those in force
    status: Ints  # (K, M)
    discontinuous: Bools  # (K, M), the samples that break [conduction]

    @property
    def outside(self) -> Bools:
        """Which samples (K, M) end with a constraint broken, or break ``[conduction]``."""
        problem, x = self.problem, self.states[1:]
        beyond = ((x < problem.lower) | (x > problem.upper)).any(axis=2)
        return np.asarray(beyond | self.discontinuous | (x @ problem.H.T > problem.h).any(axis=2))

    def steady(self, window: int) -> SteadyFigures:
        """The figures of the last ``window`` samples."""
        plant, error = self.problem.plant, self.error[-window:]
        taper = np.hanning(window + 2)[1:-1]  # so that a part of a switching period adds no bias
        return SteadyFigures(
            np.average(error, axis=0, weights=taper),
            np.ptp(error, axis=0),
            switching_frequency(plant.u, self.modes[-window:].T, plant.sample_time),
        )

    def smoothed(self, period: int) -> Floats:
        """The error's mean over the last ``period`` samples, at each sample."""
        sums = np.cumsum(
            np.concatenate([self.error[:1].repeat(period, axis=0), self.error]), axis=0
        )
        return (sums[period:] - sums[:-period]) / period


class SteadyFigures(NamedTuple):
    """For each run."""

    mean_error: Floats  # (M, ny)
    ripple: Floats  # (M, ny)
    frequency: Floats  # (M,)


def run_plants(
    problem: Problem,
    regulator: Runnable,
    x: Floats,
    points: Floats,
    lengths: list[int],
    seed: int = 0,
    noise: str = "uniform",
    applied: Ints | None = None,
    within_samples: bool = False,
) -> Traces:
    """Run from ``x`` (M, n) on the plants ``points`` (stretches, M, k), each for its length.

    The ``noise`` of readings and the disturbance is "uniform", "extreme" or "none". A run that is
    given no mode keeps the one in force. With ``within_samples``, the conditions of a stretch
    begin at a random instant of its first sample.
    """
    family, rng, runs = family_of(problem), np.random.default_rng(seed), np.arange(len(x))
    hardware, memory = problem.hardware, regulator.blank_memory(len(x))
    mode = np.zeros(len(x), np.int64) if applied is None else applied
    states, errors, modes, statuses = [x], [], list[Ints](), []
    broken = np.zeros((sum(lengths), len(x)), bool)
    for before, stretch, length in zip([points[0], *points], points, lengths, strict=False):
        distinct, which = np.unique(stretch, axis=0, return_inverse=True)
        plants = family.plants(distinct).take(which.ravel())
        rows = family.conduction_at(distinct)
        slopes = np.concatenate([plants.A, plants.C], axis=2)
        offsets = np.concatenate([plants.b, plants.d - plants.reference[:, None]], axis=2)
        regulator.give_set_points(memory, stretch[:, : family.conditions])
        late = within_samples and _late_jump(family, before, stretch, rng.random())
        for error, disturbance in _draw_errors(problem, rng, noise, length, len(x)):
            answer, status = regulator.step(quantise(hardware.adc, x + error), mode, memory)
            following = np.where(answer < 0, mode, answer)
            acting, mode = mode if hardware.delay else following, following
            found = np.einsum("kij,kj->ki", slopes[runs, acting], x) + offsets[runs, acting]
            if late:
                found[:, : x.shape[1]], late = late(x, acting), False
            x = found[:, : x.shape[1]] + disturbance
            if problem.conduction:
                broken[len(modes)] = breaks_conduction(rows, states[-1], x, (which.ravel(), acting))
            states.append(x)
            errors.append(found[:, x.shape[1] :].astype(np.float32))
            modes.append(acting.astype(np.int8))
            statuses.append(status.astype(np.int8))
    return Traces(
        problem,
        np.array(states),
        np.array(errors, float),
        np.array(modes),
        np.array(statuses),
        broken,
    )


def _late_jump(
    family: Family, before: Floats, after: Floats, instant: float
) -> Callable[[Floats, Ints], Floats]:
    """The step of plants ``after`` (M, k) whose conditions were ``before`` until ``instant``."""
    before = np.where(np.arange(after.shape[1]) < family.conditions, before, after)

    def step(x: Floats, mode: Ints) -> Floats:
        for points, share in ((before, instant), (after, 1 - instant)):
            distinct, which = np.unique(points, axis=0, return_inverse=True)
            plants, own = family.plants(distinct, share), (which.ravel(), mode)
            x = np.einsum("kij,kj->ki", plants.A[own], x) + plants.b[own]
        return x

    return step


def _draw_errors(
    problem: Problem, rng: np.random.Generator, noise: str, steps: int, runs: int
) -> Iterator[Floats]:
    bounds = np.array([noise_bound(problem), problem.hardware.disturbance])[:, None] * (
        noise != "none"
    )
    for _ in range(steps):
        unit = rng.uniform(-1, 1, (2, runs, len(problem.lower)))
        yield bounds * (np.sign(unit) if noise == "extreme" else unit)


def repeating_period(modes: Ints) -> Ints:
    """The shortest period, up to 64, with which each run's ``modes`` (M, K) repeat; 0 for none."""
    period = np.zeros(len(modes), np.int64)
    for length in range(min(64, modes.shape[1] // 2), 0, -1):
        period[(modes[:, length:] == modes[:, :-length]).all(axis=1)] = length
    return period
