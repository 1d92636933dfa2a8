"""The experiments behind a regulator's data sheet."""

from __future__ import annotations

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.controllers.law import Status, Stepping
from lcmpc_explicit.controllers.regulator.datasheet.bench import (
    MIN_PERIOD,
    SteadyFigures,
    Traces,
    run_plants,
)
from lcmpc_explicit.controllers.regulator.datasheet.sheet import (
    SETTLING_BAND,
    DataSheet,
    StartFigures,
    StepFigures,
)
from lcmpc_explicit.controllers.regulator.design.operating import TINY, OperatingPoints
from lcmpc_explicit.controllers.regulator.design.outer_loop import MIN_REFERENCE
from lcmpc_explicit.controllers.regulator.forms import form_of
from lcmpc_explicit.controllers.regulator.law import RegulatorLaw
from lcmpc_explicit.controllers.regulator.shield.causes import judge_rest
from lcmpc_explicit.controllers.regulator.step.stepper import Stepper
from lcmpc_explicit.controllers.runs import repeating_period, settled_from
from lcmpc_explicit.problem.views import is_unidirectional, may_rest_at_zero, nominal_readings

#: The data sheet's points along each range, for 0, 1, 2, ... ranges. That makes 32 at most.
_POINTS = (1, 8, 4, 3, 2, 2)
#: With a diode, a range that begins at zero gets equal ratios from this share of its end on.
_LIGHT_LOAD = 0.005
#: One experiment simulates about this many samples at most. The number of the tolerances' corners
#: is chosen to fit, within the bounds.
_SAMPLES = 4_000_000
_CORNER_BOUNDS = (2, 16)
#: A steady state is measured over this many switching periods, to resolve 0.5 % in frequency.
_WINDOW_PERIODS = 200
#: A lower switching frequency than this, per sample, counts as this, so that a period is finite.
_MIN_FREQUENCY = 1e-3
#: Recovery is judged on a moving average over the slowest run's switching period, which counts as
#: at most this many of the fastest run's.
_MAX_PERIOD_RATIO = 4
#: A large ripple is averaged over up to this many periods, to bring it within the settling band.
_MAX_AVERAGED_PERIODS = 16
#: A run has recovered only if it is within the band from this share of its length on.
_LATEST_RECOVERY = 0.9
#: Each step of a range is repeated this often, so that it meets the ripple at several phases.
_STEP_REPEATS = 4
#: A run without noise gets this many more settling times to lock onto a limit cycle, and its
#: modes are then searched for one over this many samples.
_LOCKING_TIMES = 4
_CYCLE_WINDOW = 400
#: A test of the proof draws this many states for each run, and starts from those that are SAFE.
_DRAWS_PER_RUN = 50
#: Its plants hold for these few samples between jumps, and for a number of long stretches besides.
_SHORT_STRETCHES = [1] * 8 + [2, 3, 5, 8] * 2
_LONG_STRETCH_CUTS = 12
#: The exact solver is slow, so the comparison with it caps the corners of the ranges and of the
#: tolerances, and the samples to start and to settle.
_EXACT_RANGE_CORNERS = 8
_EXACT_PART_CORNERS = 2
_EXACT_START = 3000
_EXACT_SETTLING = 1000
#: The state of rest is chosen from this many random ones. It must be this share of the box inside
#: the SAFE set, so that noise does not put the first reading outside.
_REST_DRAWS = 20_000
_REST_CLEARANCE = 0.01


class Faults(NamedTuple):
    """The number of runs, and of those in which each kind of fault occurred."""

    runs: int = 0
    violations: int = 0  # a constraint was broken after a SAFE answer
    lost_status: int = 0  # a SAFE answer was followed by another status
    left_table: int = 0  # a reading had no mode, whether or not the run had been SAFE

    def __add__(self, other: tuple) -> Faults:
        return Faults(*map(sum, zip(self, other, strict=True)))


def _count_faults(traces: Traces) -> Faults:
    has_been_safe = np.maximum.accumulate(traces.status == Status.SAFE, axis=0)
    return Faults(
        runs=traces.status.shape[1],
        violations=_count_runs(has_been_safe & traces.outside),
        lost_status=_count_runs(has_been_safe & (traces.status != Status.SAFE)),
        left_table=_count_runs(_has_no_mode(traces)[1:]),
    )


def _count_runs(happens: Bools) -> int:
    """The number of runs in which something ``happens`` (K, M) at any sample."""
    return int(happens.any(axis=0).sum())


def _has_no_mode(traces: Traces) -> Bools:
    return np.isin(traces.status, (Status.OUTSIDE, Status.INVALID))


class Experiments:
    """Runs experiments on ``runnable``, ``law`` or its export, and adds up their faults."""

    def __init__(self, law: RegulatorLaw, runnable: Stepping, seed: int) -> None:
        self.problem = law.design.problem
        self.faults = Faults()
        self._law = law
        self._runnable = runnable
        self._timing = law.regulator.timing
        self._operating = OperatingPoints(self.problem)
        self._family = self._operating.family
        self._stops = may_rest_at_zero(self.problem).any()
        self._seed = seed
        self._rng = np.random.default_rng(seed)
        period = form_of(self.problem).period(law.design)  # of the switching, in samples
        self._period = round(min(max(period, 1), 1 / _MIN_FREQUENCY))
        self._window = _WINDOW_PERIODS * max(self._period, MIN_PERIOD)
        self._length = self._timing.start + 2 * self._timing.settling + self._window
        self._grid = np.array(list(itertools.product(*self._sides())))

    @cached_property
    def _steady_runs(self) -> tuple[Traces, Floats]:
        """Starts over the grid of conditions, and their plants. They ignore the seed."""
        points = self._with_parts(self._grid, self._length)
        return self._run(points[None], [self._length], seed=0), points

    def worst(self) -> SteadyFigures:
        """The worst figures in steady state, which `build` and `verify` both state."""
        return self._steady_runs[0].steady(self._window).worst()

    def data_sheet(self) -> DataSheet:
        """Measure the steady state over a grid of conditions, the steps and the start-up."""
        k = self._family.conditions
        sides, grid, window = self._sides(), self._grid, self._window
        traces, points = self._steady_runs
        # Each figure gets an axis for each range, and then one for the corners of the tolerances.
        shape = (*map(len, sides), len(points) // len(grid))
        mean, ripple, frequency = (
            part.reshape(*shape, *part.shape[1:]) for part in traces.steady(window)
        )
        stopped = traces.stopped[-window:].mean(axis=0).reshape(shape)
        averaging = self._averaging_time(ripple, frequency)

        def worst(figure: Floats) -> list[float]:
            return np.abs(figure).reshape(-1, figure.shape[-1]).max(axis=0).tolist()

        return DataSheet(
            conditions=dict(zip(self.problem.ranges, sides.tolist(), strict=True)),
            mean_error_map=largest_in_magnitude(mean, axis=-2).tolist(),
            ripple_map=ripple.max(axis=-2).tolist(),
            switching_frequency_map=frequency.max(axis=-1).tolist(),
            discontinuous_map=stopped.max(axis=-1).tolist() if self._stops else None,
            mean_error=worst(mean),
            ripple=worst(ripple),
            switching_frequency=float(frequency.max()),
            regulation={
                name: worst(np.ptp(mean, axis=c)) for c, name in enumerate(self.problem.ranges)
            },
            repeating=self._share_repeating(grid, self._length),
            steps=[step for c in range(k) for step in self._step_figures(c, averaging)],
            start=self._start_figures(traces, points, averaging),
            rest=judge_rest(self._law)._asdict(),
        )

    def _sides(self) -> Floats:
        """The data sheet's values (k, points) along each range.

        A diode's current stops near the lightest load, so a wide range then gets equal ratios.
        """
        k = self._family.conditions
        sides = self._operating.values(np.linspace(0, 1, _POINTS[k])[:, None].repeat(k, axis=1)).T
        for side in sides if self._stops else ():
            if side[0] * side[-1] > 0:
                side[:] = np.geomspace(side[0], side[-1], len(side))
            elif side[0] == 0:
                side[1:] = side[-1] * np.geomspace(_LIGHT_LOAD, 1, len(side))[1:]
        return sides

    def step_runs(self, points: Floats, c: int) -> tuple[Traces, list[int]]:
        """Start these plants at the bottom of range ``c``, and step it to the top and back.

        Returns the traces, and the lengths of the three stretches.
        """
        stretches = np.tile(points, (3, 1, 1))
        stretches[:, :, c] = self._family.lower[c]
        stretches[1, :, c] = self._family.upper[c]
        ramp = self._timing.start if self._operating.is_set_point[c] else 0
        length = 2 * self._timing.settling + ramp
        lengths = [self._timing.start + self._timing.settling, length, length]
        return self._run(stretches, lengths), lengths

    def start_runs(self, points: Floats) -> Traces:
        """Start these plants from rest."""
        return self._run(points[None], [self._timing.start + self._timing.settling])

    def jump(self, runs: int, steps: int) -> Faults:
        """Test the proof with runs from SAFE starts, with all noise at its bounds.

        Every range and part jumps between its ends. If the shield claims to allow for it, the
        conditions jump within samples.
        """
        problem = self.problem
        family = self._family
        shield = self._law.regulator.shield
        rng = self._rng
        shape = _DRAWS_PER_RUN * runs, len(problem.lower)
        x = self._possible(rng.uniform(problem.lower, problem.upper, shape))
        x = x[shield.starts_safely(x)][:runs]
        lengths = self._stretch_lengths(steps)
        at_lower_end = rng.random((len(lengths), len(x), len(family.names))) < 1 / 2
        if not len(x):
            return Faults()
        traces = run_plants(
            problem,
            self._runnable,
            x,
            points=np.where(at_lower_end, family.lower, family.upper),
            lengths=rng.permutation(lengths).tolist(),
            seed=int(rng.integers(2**31)),
            noise="extreme",
            applied=self._first_modes(x),
            within_samples=shield.jumps,
        )
        # Noise can put a first reading just outside the SAFE set, and such a run may leave the box.
        began_safe = traces.status[0] == Status.SAFE
        left_table = _count_runs(began_safe & _has_no_mode(traces))
        return _count_faults(traces)._replace(left_table=left_table)

    def against_exact(self) -> tuple[float, float]:
        """Compare the table with the exact solver, over steps between corners of the ranges.

        Returns the share of equal modes, and the table's squared error over the solver's.
        """
        conditions = self._family.corners()[:_EXACT_RANGE_CORNERS]
        corners = np.concatenate(self._family.with_parts(conditions, _EXACT_PART_CORNERS))
        next_corners = np.roll(corners, _EXACT_PART_CORNERS, axis=0)
        stretches = np.array([corners, corners, next_corners, corners[::-1]])
        settling = min(self._timing.settling, _EXACT_SETTLING)
        start_up = min(self._timing.start, _EXACT_START) + settling
        lengths = [start_up, settling, settling, settling]
        x = np.tile(self._rest, (len(corners), 1))

        def squared_error(stepper: Stepping) -> float:
            traces = run_plants(self.problem, stepper, x, stretches, lengths, self._seed)
            return float(((traces.error[start_up:] / self._operating.output_scale) ** 2).sum())

        exact = _Exact(self._law.stepper)
        cost_ratio = squared_error(self._law) / max(squared_error(exact), TINY)
        return exact.same_modes / exact.steps, cost_ratio

    @cached_property
    def _rest(self) -> Floats:
        """The SAFE state nearest to zero. If none is found, it is the mean steady state."""
        problem = self.problem
        shield = self._law.regulator.shield
        extent = self._operating.extent
        n = len(extent)
        zero = np.clip(0, problem.lower, problem.upper)
        drawn = np.random.default_rng(0).uniform(problem.lower, problem.upper, (_REST_DRAWS, n))
        x = self._possible(np.vstack([zero, drawn]))
        offsets = _REST_CLEARANCE * extent * np.vstack([np.eye(n), -np.eye(n)])
        x = x[np.all([shield.starts_safely(x + offset) for offset in offsets], axis=0)]
        if not len(x):
            return self._operating.physical_state(self._operating.steady.x.mean(axis=0))
        return x[(((x - zero) / extent) ** 2).sum(axis=1).argmin()]

    def _possible(self, x: Floats) -> Floats:
        """The same states, but with no current below zero that a diode stops there."""
        problem = self.problem
        return np.where(is_unidirectional(problem), np.maximum(x, 0), x)

    def _first_modes(self, x: Floats) -> Ints:
        return self._law.first_modes(nominal_readings(self.problem, x))

    def _period_of(self, frequency: float) -> float:
        """The switching period in samples, from a frequency in Hz."""
        return 1 / max(frequency * self.problem.plant.sample_time, _MIN_FREQUENCY)

    def _averaging_time(self, ripple: Floats, frequency: Floats) -> int:
        """The samples over which to average the error, so that ripple does not hide a recovery."""
        if self._period == 1:  # the errors are then means over a switching period already
            return 1
        slowest = min(self._period_of(frequency.min()), _MAX_PERIOD_RATIO * self._period)
        # An average over a time that is not a whole number of periods keeps some of the ripple.
        # If the ripple is more than twice the band's width, several periods are averaged.
        band_widths = (ripple / self._operating.output_scale).max() / (2 * SETTLING_BAND)
        periods = min(band_widths, _MAX_AVERAGED_PERIODS) if band_widths > 2 else 1
        return round(max(self._period, slowest) * periods)

    def _stretch_lengths(self, steps: int) -> list[int]:
        """Short stretches between jumps, and then random long ones that make up ``steps``."""
        short = [min(length, steps) for length in self._rng.permutation(_SHORT_STRETCHES)]
        begin = sum(short)
        end = max(steps, begin)
        cuts = self._rng.integers(begin, end + 1, _LONG_STRETCH_CUTS)
        return short + np.diff(np.unique([begin, *cuts, end])).tolist()

    def _with_parts(self, conditions: Floats, length: int) -> Floats:
        """The plants at these conditions, with as many corners as runs this long can afford."""
        corners = int(np.clip(_SAMPLES // (length * len(conditions)), *_CORNER_BOUNDS))
        return np.concatenate(self._family.with_parts(conditions, corners))

    def _run(
        self, points: Floats, lengths: list[int], noise: str = "uniform", seed: int | None = None
    ) -> Traces:
        x = np.tile(self._rest, (points.shape[1], 1))
        applied = self._first_modes(x)
        seed = self._seed if seed is None else seed
        traces = run_plants(self.problem, self._runnable, x, points, lengths, seed, noise, applied)
        self.faults += _count_faults(traces)
        return traces

    def _share_repeating(self, conditions: Floats, length: int) -> float:
        """The share of these conditions at which the modes settle on a cycle, without noise."""
        points = self._family.with_nominal_parts(conditions)
        traces = self._run(points[None], [length + _LOCKING_TIMES * self._timing.settling], "none")
        return float((repeating_period(traces.modes[-_CYCLE_WINDOW:].T) > 0).mean())

    def _settling_time(self, mean_error: Floats, points: Floats) -> float | None:
        """The seconds until every run's ``mean_error`` (K, M, ny) stays in the band, or None."""
        scale = self._operating.output_scale
        reference = np.abs(self._family.reference(points))
        size = np.where(reference > 0, np.clip(reference, MIN_REFERENCE * scale, scale), scale)
        steps = settled_from(
            np.asarray((np.abs(mean_error) <= SETTLING_BAND * size).all(axis=(1, 2)))
        )
        if steps >= _LATEST_RECOVERY * len(mean_error):
            return None
        return float(steps) * self.problem.plant.sample_time

    def _step_figures(self, c: int, averaging: int) -> list[StepFigures]:
        """The figures for a step of range ``c`` up and then down, at each corner of the others."""
        corners = self._family.corners()
        conditions = corners[corners[:, c] == corners[0, c]].repeat(_STEP_REPEATS, axis=0)
        # Each of the three stretches lasts about two settling times.
        points = self._with_parts(conditions, 3 * 2 * self._timing.settling + self._timing.start)
        traces, lengths = self.step_runs(points, c)
        mean_error = traces.smoothed(averaging)
        ends = float(self._family.lower[c]), float(self._family.upper[c])
        stretches = itertools.pairwise(np.cumsum(lengths))
        found = []
        for (first, last), (before, after) in zip(stretches, (ends, ends[::-1]), strict=True):
            points[:, c] = after
            deviation = traces.deviation[first:last].max(axis=(0, 1)).tolist()
            found.append(
                StepFigures(
                    name=self._family.names[c],
                    before=before,
                    after=after,
                    deviation=None if self._operating.is_set_point[c] else deviation,
                    recovery_time=self._settling_time(mean_error[first:last], points),
                )
            )
        return found

    def _start_figures(self, traces: Traces, points: Floats, averaging: int) -> StartFigures:
        length = self._timing.start + 2 * self._timing.settling
        past_reference = np.where(traces.error[0] < 0, traces.highest_error, -traces.lowest_error)[
            :length
        ]
        return StartFigures(
            state=self._rest.tolist(),
            overshoot=np.maximum(past_reference.max(axis=(0, 1)), 0).tolist(),
            time=self._settling_time(traces.smoothed(averaging)[:length], points),
            minimum=traces.extremes[0].tolist(),
            maximum=traces.extremes[1].tolist(),
        )


def largest_in_magnitude(values: Floats, axis: int) -> Floats:
    """The entries along ``axis`` that are furthest from zero, with their signs."""
    index = np.abs(values).argmax(axis=axis, keepdims=True)
    return np.take_along_axis(values, index, axis).squeeze(axis)


class _Exact(Stepping):
    """The same regulator, with the MPC solved online instead of at a cell's centre.

    It counts its ``steps``, and the ``same_modes`` among them that the table would have given too.
    """

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper
        self.steps = 0
        self.same_modes = 0

    def blank_memory(self, runs: int) -> Ints:
        return self._stepper.blank_memory(runs)

    def give_set_points(self, memory: Ints, conditions: Floats) -> None:
        self._stepper.give_set_points(memory, conditions)

    def step(self, x: Floats, phase: Ints, applied: Ints, memory: Ints) -> tuple[Ints, Ints]:
        stepper = self._stepper
        shares = stepper.reader.of_floats(x)
        tabulated, _ = stepper.step_shares(shares, applied, memory.copy())
        wanted = stepper.best_modes(shares, applied, memory)
        mode, status = stepper.step_shares(shares, applied, memory, wanted)
        self.steps += len(x)
        self.same_modes += int((mode == tabulated).sum())
        return mode, status
