"""The experiments behind a regulator's data sheet."""

from __future__ import annotations

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.controllers.law import Stepping
from lcmpc_explicit.controllers.regulator.bench import Traces, run_plants
from lcmpc_explicit.controllers.regulator.datasheet import DataSheet, StartFigures, StepFigures
from lcmpc_explicit.controllers.regulator.law import RegulatorLaw
from lcmpc_explicit.controllers.regulator.operating import Operating
from lcmpc_explicit.controllers.regulator.optimum import RegionSolver
from lcmpc_explicit.controllers.regulator.readings import shares_of_floats
from lcmpc_explicit.controllers.regulator.regulator import POSITION_PLACES, SAFE
from lcmpc_explicit.controllers.regulator.step import LAST, REGION, Stepper
from lcmpc_explicit.controllers.runs import repeating_period, settled_from

_POINTS = (1, 8, 4, 3, 2, 2)  # along each range, by the number of ranges
_BAND = 0.02  # of the reference
_SAMPLES = 4_000_000  # that one experiment may simulate; the parts' corners are thinned to fit


class Faults(NamedTuple):
    """Counts of runs."""

    runs: int = 0
    violations: int = 0  # after a SAFE answer
    lost_status: int = 0
    left_table: int = 0  # SAFE or not

    def __add__(self, other: tuple) -> Faults:
        return Faults(*map(sum, zip(self, other, strict=True)))


def count_faults(traces: Traces) -> Faults:
    """What went wrong in these runs."""
    proven = np.maximum.accumulate(traces.status == SAFE, axis=0)
    lost, left = (
        (proven & (traces.status != SAFE)).any(axis=0),
        np.isin(traces.status, (2, 3))[1:].any(axis=0),
    )
    return Faults(
        proven.shape[1],
        int((traces.outside & proven).any(axis=0).sum()),
        int(lost.sum()),
        int(left.sum()),
    )


class Experiments:
    """Runs ``runnable``, which is ``controller`` or its export, and adds up the ``faults``.

    ``frequency`` is the most that the build saw it switch at.
    """

    def __init__(
        self, controller: RegulatorLaw, runnable: Stepping, frequency: float, seed: int
    ) -> None:
        self._controller, self._runnable, self._seed = controller, runnable, seed
        self.problem, self._timing = controller.design.problem, controller.regulator.timing
        self.operating, self.faults = Operating(self.problem), Faults()
        self._family, self._sample_time = self.operating.family, self.problem.plant.sample_time
        self.period = max(2, round(1 / max(frequency * self._sample_time, 1e-3)))
        self._window, self._rng = 200 * self.period, np.random.default_rng(seed)
        k = self._family.conditions
        self._sides = self.operating.values(
            np.linspace(0, 1, _POINTS[k])[:, None].repeat(k, axis=1)
        ).T

    def data_sheet(self) -> DataSheet:
        """Run every experiment but those of `jump` and `against_exact`."""
        grid, shape = (
            np.array(list(itertools.product(*self._sides))),
            [len(side) for side in self._sides],
        )
        length = self._timing.start + 2 * self._timing.settling + self._window
        points = self._with_parts(grid, length)
        traces = self._run(points.reshape(1, -1, points.shape[2]), [length])
        mean, ripple, frequency = (
            part.reshape(*shape, points.shape[1], *part.shape[1:])
            for part in traces.steady(self._window)
        )
        slowest = min(1 / max(frequency.min() * self._sample_time, 1e-3), 4 * self.period)
        # A mean over a time that is no whole number of periods keeps some of a large ripple.
        periods = np.clip((ripple / self.operating.size).max() / (2 * _BAND), 1, 16)
        self.period = round(max(self.period, slowest) * (periods if periods > 2 else 1))
        worst_mean = np.take_along_axis(mean, np.abs(mean).argmax(axis=-2, keepdims=True), axis=-2)[
            ..., 0, :
        ]
        calm = self._run(
            self._family.with_nominal_parts(grid)[None],
            [length + 4 * self._timing.settling],
            "none",
        )

        def worst(figure: Floats) -> list[float]:
            return np.abs(figure).reshape(-1, figure.shape[-1]).max(axis=0).tolist()

        return DataSheet(
            conditions=dict(zip(self.problem.ranges, self._sides.tolist(), strict=True)),
            mean_error_map=worst_mean.tolist(),
            ripple_map=ripple.max(axis=-2).tolist(),
            switching_frequency_map=frequency.max(axis=-1).tolist(),
            mean_error=worst(mean),
            ripple=worst(ripple),
            switching_frequency=float(frequency.max()),
            regulation={
                name: worst(np.ptp(mean, axis=c)) for c, name in enumerate(self.problem.ranges)
            },
            repeating=float((repeating_period(calm.modes[-400:].T) > 0).mean()),
            steps=[step for c in range(self._family.conditions) for step in self._step_figures(c)],
            start=self._start_figures(traces, points.reshape(-1, points.shape[2])),
        )

    def step_runs(self, points: Floats, c: int) -> tuple[Traces, list[int]]:
        """Step range ``c`` from its least to its most and back; and each stretch's length."""
        stretches = np.tile(points, (3, 1, 1))
        stretches[:, :, c] = np.array(
            [self._family.lower[c], self._family.upper[c], self._family.lower[c]]
        )[:, None]
        length = 2 * self._timing.settling + self._timing.start * bool(
            self.operating.is_set_point[c]
        )
        lengths = [self._timing.start + self._timing.settling, length, length]
        return self._run(stretches, lengths), lengths

    def start_runs(self, points: Floats) -> Traces:
        """Start these plants from `rest`."""
        return self._run(points[None], [self._timing.start + self._timing.settling])

    def jump(self, runs: int, steps: int) -> Faults:
        """From SAFE starts, with each range and part jumping between its ends, in full noise.

        If the shield claims to allow for it, the conditions jump within samples.
        """
        problem, rng, family = self.problem, self._rng, self._family
        x = rng.uniform(problem.lower, problem.upper, (50 * runs, len(problem.lower)))
        x = x[self._controller.regulator.shield.starts_safely(x)][:runs]
        lengths = [min(length, steps) for length in rng.permutation([1] * 8 + [2, 3, 5, 8] * 2)]
        lengths += np.diff(
            np.unique(
                [
                    sum(lengths),
                    *rng.integers(sum(lengths), max(steps, sum(lengths)) + 1, 12),
                    max(steps, sum(lengths)),
                ]
            )
        ).tolist()
        at_least = np.less(rng.random((len(lengths), len(x), len(family.names))), 0.5)
        points = np.where(at_least, family.lower, family.upper)
        if not len(x):
            return Faults()
        applied = self._controller.first_modes(x)
        traces = run_plants(
            problem,
            self._runnable,
            x,
            points,
            rng.permutation(lengths).tolist(),
            int(rng.integers(2**31)),
            "extreme",
            applied,
            self._controller.regulator.shield.jumps,
        )
        began = traces.status[0] == SAFE  # noise can put a first reading just outside
        return count_faults(traces)._replace(
            left_table=int((began & np.isin(traces.status, (2, 3)).any(axis=0)).sum())
        )

    def against_exact(self) -> tuple[float, float]:
        """The share of equal modes, and the table's squared error over that of the exact solver."""
        corners = self._family.with_parts(self._family.corners()[:8], 2).reshape(
            -1, len(self._family.names)
        )
        settle = min(self._timing.settling, 1000)
        stretches, exact = (
            np.array([corners, corners, np.roll(corners, 2, axis=0), corners[::-1]]),
            _Exact(self._controller),
        )
        lengths, x = (
            [min(self._timing.start, 3000) + settle, *[settle] * 3],
            np.tile(self.rest, (len(corners), 1)),
        )
        stepper = self._controller
        errors = [
            run_plants(self.problem, one, x, stretches, lengths, self._seed).error[lengths[0] :]
            for one in (stepper, exact)
        ]
        ours, theirs = (float(((error / self.operating.size) ** 2).sum()) for error in errors)
        return exact.same / exact.asked, ours / max(theirs, 1e-300)

    @cached_property
    def rest(self) -> Floats:
        """The SAFE state nearest to zero, with a little room; without any, a steady state."""
        problem, shield = self.problem, self._controller.regulator.shield
        extent = problem.upper - problem.lower
        zero = np.clip(0, problem.lower, problem.upper)
        x = np.vstack(
            [
                zero,
                np.random.default_rng(0).uniform(problem.lower, problem.upper, (20_000, len(zero))),
            ]
        )
        offsets = 0.01 * extent * np.vstack([np.eye(len(zero)), -np.eye(len(zero))])
        x = x[np.all([shield.starts_safely(x + offset) for offset in offsets], axis=0)]
        if not len(x):
            return problem.lower + extent * self.operating.steady[0].mean(axis=0)
        return x[(((x - zero) / extent) ** 2).sum(axis=1).argmin()]

    def _with_parts(self, conditions: Floats, length: int) -> Floats:
        return self._family.with_parts(
            conditions, int(np.clip(_SAMPLES // (length * len(conditions)), 2, 16))
        )

    def _run(self, points: Floats, lengths: list[int], noise: str = "uniform") -> Traces:
        x = np.tile(self.rest, (points.shape[1], 1))
        traces = run_plants(
            self.problem,
            self._runnable,
            x,
            points,
            lengths,
            self._seed,
            noise,
            self._controller.first_modes(x),
        )
        self.faults += count_faults(traces)
        return traces

    def _time_to_band(self, traces: Traces, points: Floats, first: int, last: int) -> float | None:
        """When the last run's mean over a switching period has come to stay near the reference."""
        reference = np.abs(self._family.plants(points).reference)
        band = _BAND * np.clip(reference, 0.1 * self.operating.size, self.operating.size)
        band = np.where(reference > 0, band, _BAND * self.operating.size)
        steps = settled_from(
            np.asarray((np.abs(traces.smoothed(self.period)[first:last]) <= band).all(axis=(1, 2)))
        )
        return float(steps) * self._sample_time if steps < 0.9 * (last - first) else None

    def _step_figures(self, c: int) -> list[StepFigures]:
        """Each corner is stepped four times, so that a step meets the ripple at several phases."""
        corners = self._family.corners()
        points = self._with_parts(
            corners[corners[:, c] == corners[0, c]].repeat(4, axis=0),
            6 * self._timing.settling + self._timing.start,
        )
        points = points.reshape(-1, points.shape[2])
        traces, lengths = self.step_runs(points, c)
        found, ends = [], (float(self._family.lower[c]), float(self._family.upper[c]))
        for (first, last), (before, after) in zip(
            itertools.pairwise(np.cumsum(lengths)), (ends, ends[::-1]), strict=True
        ):
            points[:, c], deviation = (
                after,
                np.abs(traces.error[first:last]).max(axis=(0, 1)).tolist(),
            )
            found.append(
                StepFigures(
                    name=self._family.names[c],
                    before=before,
                    after=after,
                    deviation=None if self.operating.is_set_point[c] else deviation,
                    recovery_time=self._time_to_band(traces, points, first, last),
                )
            )
        return found

    def _start_figures(self, traces: Traces, points: Floats) -> StartFigures:
        length = self._timing.start + 2 * self._timing.settling
        past = -np.sign(traces.error[0]) * traces.error[:length]
        return StartFigures(
            state=self.rest.tolist(),
            overshoot=np.maximum(past.max(axis=(0, 1)), 0).tolist(),
            time=self._time_to_band(traces, points, 0, length),
            minimum=traces.states.min(axis=(0, 1)).tolist(),
            maximum=traces.states.max(axis=(0, 1)).tolist(),
        )


class _Exact(Stepper):
    """The same estimator, targets and shield, with the MPC solved at the error itself."""

    def __init__(self, controller: RegulatorLaw) -> None:
        problem, regulator = controller.design.problem, controller.regulator
        super().__init__(problem, regulator)
        regions = range(len(regulator.mode))
        self._solvers = [
            RegionSolver(problem, regulator.regions, regulator.timing.horizon, c) for c in regions
        ]
        self.same = self.asked = 0

    def step(self, x: Floats, phase: Ints, applied: Ints, memory: Ints) -> tuple[Ints, Ints]:
        shares, trial, wanted = (
            shares_of_floats(self.scaling, x),
            memory.copy(),
            np.zeros(len(x), np.int64),
        )
        tabulated, _, position = self.step_shares(shares, applied, trial)
        last = applied if self._delay else memory[:, LAST]
        for region in np.unique(trial[:, REGION]):
            own = trial[:, REGION] == region
            wanted[own] = self._solvers[region].best_modes(
                position[own] / 2**POSITION_PLACES, last[own]
            )
        mode, status, _ = self.step_shares(shares, applied, memory, wanted)
        self.same, self.asked = self.same + int((mode == tabulated).sum()), self.asked + len(x)
        return mode, status
