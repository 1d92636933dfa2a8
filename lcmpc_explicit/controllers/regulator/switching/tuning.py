"""Tune by simulation what linear theory leaves open.

An outer search moves the two `TuningParameters`, one at a time. For each candidate, an inner search
sets every region's switching weight, so that the region switches just below the allowed frequency.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.controllers.regulator.datasheet.bench import (
    MIN_PERIOD,
    SteadyFigures,
    run_plants,
)
from lcmpc_explicit.controllers.regulator.design.operating import OperatingPoints
from lcmpc_explicit.controllers.regulator.shield.proof import Shield
from lcmpc_explicit.controllers.regulator.step.stepper import Stepper
from lcmpc_explicit.controllers.regulator.switching.gains import (
    TuningParameters,
    bucket_increments,
    derive,
)
from lcmpc_explicit.controllers.regulator.switching.optimum import solve_table
from lcmpc_explicit.controllers.regulator.switching.regulator import SwitchingRegulator

#: The outer search starts here, and multiplies or divides a parameter by its factor in each move.
_INITIAL = TuningParameters(energy_weight=0.06, noise_gain=0.12)
_FACTORS = TuningParameters(energy_weight=2.5, noise_gain=2.0)
_MAX_MOVES = 5
#: A move must bring the loss down to this share, because a smaller gain may be only noise.
_REQUIRED_IMPROVEMENT = 0.97

#: These are shares of the allowed frequency. They leave a margin, because a plant that was not
#: simulated may switch faster. The inner search aims at the first and accepts up to the second,
#: and the final check over whole regions accepts up to the third.
_TARGET_FREQUENCY = 0.91
_ACCEPTED_FREQUENCY = 0.95
_FINAL_FREQUENCY = 0.965
#: The inner search looks within this factor of its first weight, either way.
_BRACKET = 1e3
#: As with a hysteresis band, the switching period grows with about this root of the weight.
_WEIGHT_EXPONENT = 2.5
#: Each new weight overshoots a little, so that the limit is soon bracketed from both sides.
_OVERSHOOT_UP = 1.05
_OVERSHOOT_DOWN = 0.85
#: One round changes a weight within these factors, because the power law holds only locally.
_WEIGHT_CHANGE_BOUNDS = (0.25, 6)
#: In comparing weights, a mean error counts double, as the ripple is measured peak to peak.
_MEAN_ERROR_WEIGHT = 2
#: A weight that switches too fast is penalised steeply. It is not ruled out, because the shield
#: may force more switching than any weight can prevent.
_PENALTY_FACTOR = 10
_PENALTY_EXPONENT = 8
#: The final check raises the weight of a region that is still too fast, in a few small steps.
_FINAL_INCREASE = 1.15
_FINAL_INCREASES = 4

#: These bound the time of a trial: the samples to settle, the samples over all steady runs, and
#: the corners of the tolerances that are tried in steady state and in steps.
_MAX_SETTLING = 4000
_STEADY_SAMPLES = 500_000
_MIN_STEADY_CORNERS = 2
_STEP_CORNERS = 8
#: A steady state is measured over this many switching periods, to resolve about 1 % in frequency.
_WINDOW_PERIODS = 80

#: In the loss, a step response costs its peak, plus its area outside this band spread over this
#: many switching periods. The area makes a slow recovery count.
_RECOVERY_BAND = 0.01
_RECOVERY_PERIODS = 20
#: Ripple and mean error are always present, so they count this many times as much as a step's peak.
_STEADY_WEIGHT = 4


class _Effort(NamedTuple):
    """How thorough an inner search is."""

    rounds: int
    spread: float  # the plants lie this share of the way from a region's centre to its corners


#: Later candidates start from the best weights so far, so they need fewer rounds than the first.
_FIRST_CANDIDATE = _Effort(rounds=5, spread=0.75)
_LATER_CANDIDATE = _Effort(rounds=3, spread=0.75)
_BEST_CANDIDATE = _Effort(rounds=7, spread=0.9)


class Tuned(NamedTuple):
    """A regulator, and its worst figures in steady state."""

    regulator: SwitchingRegulator
    worst: SteadyFigures


class _Candidate(NamedTuple):
    parameters: TuningParameters
    regulator: SwitchingRegulator
    loss: float
    weight_factors: Floats  # (c,): the tuned switching weights over those that `derive` guessed


class Tuner:
    """Tunes a regulator for the least error within a switching ``frequency``, in Hz."""

    def __init__(
        self,
        operating: OperatingPoints,
        shield: Shield,
        frequency: float,
        max_cells: int,
        jobs: int,
        say: Callable[[str], object],
    ) -> None:
        self._operating = operating
        self._problem = operating.problem
        self._shield = shield
        self._frequency = frequency
        self._max_cells = max_cells
        self._jobs = jobs
        self._say = say
        self._rng = np.random.default_rng(0)
        sample_time = self._problem.plant.sample_time
        self._period = max(float(MIN_PERIOD), 1 / (_TARGET_FREQUENCY * frequency * sample_time))

    def tune(self) -> SwitchingRegulator:
        """Find the parameters, refine the switching weights, and turn the frequency limiter on."""
        best = self._evaluate(_INITIAL, np.ones(len(self._operating.centres)), _FIRST_CANDIDATE)
        for name, factor in _FACTORS._asdict().items():
            lowered = self._descend(best, name, 1 / factor)
            best = self._descend(best, name, factor) if lowered is best else lowered
        regulator = self._tune_weights(best.regulator, _BEST_CANDIDATE).regulator
        regulator = self._slow_fast_regions(regulator)
        gains = regulator.gains._replace(bucket_increments=bucket_increments(self._problem))
        return replace(regulator, gains=gains)

    def _descend(self, best: _Candidate, name: str, factor: float) -> _Candidate:
        """Multiply one parameter by ``factor`` for as long as that lowers the loss."""
        for _ in range(_MAX_MOVES):
            moved = best.parameters._replace(**{name: getattr(best.parameters, name) * factor})
            candidate = self._evaluate(moved, best.weight_factors, _LATER_CANDIDATE)
            if candidate.loss > _REQUIRED_IMPROVEMENT * best.loss:
                break
            best = candidate
        return best

    def _evaluate(
        self, parameters: TuningParameters, weight_factors: Floats, effort: _Effort
    ) -> _Candidate:
        gains, regions, timing = derive(self._operating, self._period, parameters, self._max_cells)
        guess = regions.switching_weight
        regions = regions._replace(switching_weight=guess * weight_factors)
        unsolved = SwitchingRegulator(
            self._problem, self._shield, timing, np.empty(0, np.int8), gains, regions
        )
        regulator, worst = self._tune_weights(unsolved, effort)
        loss = self._loss(regulator, worst)
        self._say(
            f"tuning: energy weight {parameters.energy_weight:.2g}, "
            f"noise gain {parameters.noise_gain:.2g}, loss {loss:.3g}"
        )
        return _Candidate(parameters, regulator, loss, regulator.regions.switching_weight / guess)

    def _tune_weights(self, regulator: SwitchingRegulator, effort: _Effort) -> Tuned:
        """Search all regions' switching weights at once, and keep each region's best round."""
        weight = regulator.regions.switching_weight
        low = weight / _BRACKET
        high = weight * _BRACKET
        rounds = []
        scores = []
        for _ in range(effort.rounds):
            solved = self._solve(regulator, weight)
            figures = self._run_steady(solved, effort.spread)
            rounds.append((weight, solved.mode, *figures))
            scores.append(self._score(figures))
            relative_frequency = figures.frequency / self._frequency
            too_fast = relative_frequency > _ACCEPTED_FREQUENCY
            low = np.where(too_fast, weight, low)
            high = np.where(too_fast, high, weight)
            weight = _next_weight(weight, relative_frequency, low, high)
        best_round = np.argmin(scores, axis=0), np.arange(len(weight))
        weight, mode, *steady = (np.array(part)[best_round] for part in zip(*rounds, strict=True))
        regions = regulator.regions._replace(switching_weight=weight)
        return Tuned(replace(regulator, regions=regions, mode=mode), SteadyFigures(*steady).worst())

    def _score(self, figures: SteadyFigures) -> Floats:
        """How poor (c,) each region's steady state is."""
        error = figures.ripple + _MEAN_ERROR_WEIGHT * figures.mean_error
        relative_error = (error / self._operating.output_scale).max(axis=1)
        relative_frequency = figures.frequency / self._frequency
        penalty = _PENALTY_FACTOR * relative_frequency**_PENALTY_EXPONENT
        return relative_error * np.where(relative_frequency > _ACCEPTED_FREQUENCY, penalty, 1)

    def _slow_fast_regions(self, regulator: SwitchingRegulator) -> SwitchingRegulator:
        """Raise the weight of each region in which some plant still switches too fast.

        This can happen near a border, where a plant's estimate spends time in the next region.
        """
        for _ in range(_FINAL_INCREASES):
            frequency = self._run_whole_regions(regulator).frequency
            too_fast = frequency > _FINAL_FREQUENCY * self._frequency
            if not too_fast.any():
                break
            increase = np.where(too_fast, _FINAL_INCREASE, 1)
            regulator = self._solve(regulator, regulator.regions.switching_weight * increase)
        return regulator

    def _solve(self, regulator: SwitchingRegulator, weight: Floats) -> SwitchingRegulator:
        """The regulator with these switching weights, and with its table solved for them."""
        regions = regulator.regions._replace(switching_weight=weight)
        mode = solve_table(
            self._problem, regions, regulator.timing.horizon, regulator.gains, self._jobs
        )
        return replace(regulator, regions=regions, mode=mode)

    def _with_tolerances(self, shares: Floats, x: Floats, corners: int) -> tuple[Floats, Floats]:
        """The first states and the plants of runs at these conditions and the parts' corners."""
        operating = self._operating
        points = operating.family.with_parts(operating.values(shares), corners)
        starts = operating.physical_state(x).repeat(points.shape[1], axis=0)
        return starts, points.reshape(-1, points.shape[2])

    def _run_whole_regions(self, regulator: SwitchingRegulator) -> SteadyFigures:
        """Each region's worst figures at its corners, and at new random points within it."""
        shape = (*self._operating.region_nodes.shape, len(self._operating.regions))
        inside = self._rng.random(shape)
        on_faces = np.minimum(2 * self._rng.random(shape), 1)  # half the coordinates are at an end
        runs = [self._run_steady(regulator, spread) for spread in (1.0, inside, on_faces)]
        return SteadyFigures(*(np.max(part, axis=0) for part in zip(*runs, strict=True)))

    def _run_steady(self, regulator: SwitchingRegulator, spread: float | Floats) -> SteadyFigures:
        """Each region's worst figures, at its centre and ``spread`` of the way to each corner."""
        operating = self._operating
        nodes = operating.region_nodes
        centres = operating.centres[:, None]
        shares = np.concatenate(
            spread * operating.nodes[nodes] + (1 - spread) * operating.nodes[centres]
        )
        x: Floats = np.concatenate(operating.steady.x[nodes] + operating.steady.x[centres]) / 2
        window = int(_WINDOW_PERIODS * self._period)
        steps = min(regulator.timing.settling, _MAX_SETTLING) + window
        corners = max(_MIN_STEADY_CORNERS, _STEADY_SAMPLES // (steps * len(x)))
        x, points = self._with_tolerances(shares, x, corners)
        stepper = Stepper(regulator)
        figures = run_plants(self._problem, stepper, x, points[None], [steps]).steady(window)
        by_region = (np.abs(part).reshape(len(nodes), -1, *part.shape[1:]) for part in figures)
        return SteadyFigures(*(part.max(axis=1) for part in by_region))

    def _run_steps(self, regulator: SwitchingRegulator) -> Floats:
        """The error (samples, runs) per unit, after each range steps away from each corner."""
        operating = self._operating
        family = operating.family
        is_corner = (operating.nodes % 1 == 0).all(axis=1)
        x, points = self._with_tolerances(
            operating.nodes[is_corner], operating.steady.x[is_corner], _STEP_CORNERS
        )
        copies = max(family.conditions, 1)
        stepped = np.tile(points, (copies, 1, 1))
        for c in np.flatnonzero(~operating.is_set_point):
            is_low = points[:, c] < (family.lower[c] + family.upper[c]) / 2
            stepped[c, :, c] = np.where(is_low, family.upper[c], family.lower[c])
        stretches = np.array([np.tile(points, (copies, 1)), np.concatenate(stepped)])
        steps = min(regulator.timing.settling, _MAX_SETTLING)
        stepper = Stepper(regulator)
        traces = run_plants(
            self._problem, stepper, np.tile(x, (copies, 1)), stretches, [steps, steps]
        )
        error = traces.smoothed(round(self._period))[steps:]
        return np.abs(error / operating.output_scale).max(axis=2)

    def _loss(self, regulator: SwitchingRegulator, worst: SteadyFigures) -> float:
        """The step response, ripple and mean error per unit, with a penalty for broken limits."""
        scale = self._operating.output_scale
        error = self._run_steps(regulator)
        area = np.maximum(error - _RECOVERY_BAND, 0).sum(axis=0)
        step_cost = error.max(axis=0) + area / (_RECOVERY_PERIODS * self._period)
        loss = (
            np.sqrt(np.mean(step_cost**2))
            + (_STEADY_WEIGHT * worst.ripple / scale).max()
            + (_STEADY_WEIGHT * worst.mean_error / scale).max()
        )
        loss *= worst.penalty(self._problem)
        return float(loss * max(worst.frequency / self._frequency, 1))


def _next_weight(weight: Floats, relative_frequency: Floats, low: Floats, high: Floats) -> Floats:
    """The weight that the power law predicts, or the bracket's middle if that lies outside it."""
    overshoot = np.where(relative_frequency > _ACCEPTED_FREQUENCY, _OVERSHOOT_UP, _OVERSHOOT_DOWN)
    change = (relative_frequency / _TARGET_FREQUENCY) ** _WEIGHT_EXPONENT * overshoot
    guess = weight * np.clip(change, *_WEIGHT_CHANGE_BOUNDS)
    return np.where((low < guess) & (guess < high), guess, np.sqrt(low * high))
