"""Assemble a regulator for a timer from the designs of its parts, and solve its table."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.controllers.regulator.design.estimator import (
    Negligible,
    condition_gains,
    nominal_conditions,
    prediction_model,
)
from lcmpc_explicit.controllers.regulator.design.operating import OperatingPoints
from lcmpc_explicit.controllers.regulator.design.outer_loop import design_outer_loop, time_scales
from lcmpc_explicit.controllers.regulator.pulses.design import choose_axes, design_regions
from lcmpc_explicit.controllers.regulator.pulses.regulator import PulseRegulator
from lcmpc_explicit.controllers.regulator.pulses.stop import CHARGE_CELLS, design_stop
from lcmpc_explicit.controllers.regulator.pulses.tables import STOP_SHIFT, PulseGains, PulseProblems
from lcmpc_explicit.controllers.regulator.sensing.channels import PLACES, WORD_BITS
from lcmpc_explicit.controllers.regulator.shield.proof import Shield
from lcmpc_explicit.controllers.regulator.step.formats import (
    ESTIMATOR_SHIFT,
    MAX_WORD,
    OuterLoop,
    fixed,
    fixed_affine,
    fixed_outer_loop,
    model_shifts,
)
from lcmpc_explicit.problem.timer import Patterns

#: An error of the prediction only offsets the output, and the trim removes that. An error of the
#: output's own model stays, so its terms are kept down to a twentieth of a per cent.
_NEGLIGIBLE = Negligible(step=0.01, output=5e-4)
#: Noise may move a condition's estimate by about this share of its range.
_NOISE_GAIN = 0.1
#: An estimator's gain below this share of the largest for its condition is left out.
_NEGLIGIBLE_GAIN = 0.1
#: A demand has this many binary places, unless its gains would then overflow.
_DEMAND_PLACES = 8
#: The ramp's end is an exponential, whose time constant is this multiple of the closed loop's.
_LANDING_TIME_CONSTANTS = 2.5
#: The soft start is over after the ramp's own time and this many of those time constants.
_LANDINGS = 4
#: The trim rests once the demand for width lies this share of its axis beyond either end.
_SATURATION_MARGIN = 0.1


class PulseParameters(NamedTuple):
    """The choices that linear theory leaves open. They are set by simulation."""

    energy_weight: float  # the cost of the error's stored energy, relative to that of the outputs
    input_weight: float  # the cost of a change of pulse, relative to that of the error it makes
    correction: float  # the share of a condition's error that one sample corrects


class Designer:
    """Makes a regulator for any `PulseParameters`, from the parts that do not depend on them."""

    def __init__(self, operating: OperatingPoints, patterns: Patterns) -> None:
        self._operating = operating
        self._patterns = patterns
        self._cells = choose_axes(patterns).cells
        thresholds = _NEGLIGIBLE.thresholds(operating)[:, None]
        self._model = _shared_by_modes(
            prediction_model(operating, _NEGLIGIBLE, _steady_fit(operating)), thresholds
        )
        self._stop = design_stop(operating, patterns) if operating.problem.unidirectional else None
        n = len(operating.extent)
        self._stop_model: Floats = np.zeros((len(self._model), n, 1 + operating.family.conditions))
        if self._stop:
            self._stop_model = _shared_by_modes(self._stop.model, thresholds[:n] / 10)

    def regulator(self, shield: Shield, parameters: PulseParameters) -> PulseRegulator:
        operating, stop = self._operating, self._stop
        designs = design_regions(
            operating, self._patterns, parameters.energy_weight, parameters.input_weight
        )
        outer_loop = design_outer_loop(
            operating, designs.time_constant, designs.slew_rate, period=1
        )
        # This form has no filter, and that gain slows the ramp's end instead. Each setting is
        # rounded to a power of two, so that the step needs no product for it.
        landing = 1 / (_LANDING_TIME_CONSTANTS * designs.time_constant.max())
        outer_loop = outer_loop._replace(filter_gain=np.full_like(outer_loop.filter_gain, landing))
        outer_loop = OuterLoop(*2 ** np.round(np.log2(outer_loop)))
        estimator = [
            condition_gains(operating, node, _NOISE_GAIN, parameters.correction, _NEGLIGIBLE_GAIN)
            for node in operating.centres
        ]
        margin = np.ceil(_SATURATION_MARGIN * self._cells[0])
        # A limit of 0 stands for none.
        unsaturated = [[-margin, self._cells[0] + margin], *[[0, 0]] * (len(self._cells) - 1)]
        demand = designs.demand
        if stop:
            demand = np.concatenate([demand, stop.demand[:, None]], axis=1)
            unsaturated.append([min(np.floor(stop.least_demand), -1), 0])
        shifts = model_shifts(self._model)
        gains = PulseGains(
            fixed_affine(self._model, shifts[:, None]),
            shifts,
            fixed(np.array(estimator), ESTIMATOR_SHIFT),
            operating.regions.astype(np.int64),
            fixed_outer_loop(outer_loop),
            nominal_conditions(operating),
            *_fixed_demand(demand),
            np.array(unsaturated, np.int64),
            fixed_affine(self._stop_model, STOP_SHIFT),
            stop.sides if stop else np.zeros(len(operating.extent), np.int64),
        )
        regions = len(operating.centres)
        problems = PulseProblems(
            designs.effect, designs.weight, stop.charge if stop else np.zeros((regions, 0))
        )
        timing = time_scales(1, designs.time_constant, outer_loop, period=1)
        timing = timing._replace(start=timing.start + round(_LANDINGS / landing))
        empty = np.zeros((regions, 0), np.int16)
        return self._solve(
            PulseRegulator(operating.problem, shield, timing, empty, gains, problems, empty)
        )

    def _solve(self, regulator: PulseRegulator) -> PulseRegulator:
        """The regulator with the optimum at the centre of each cell of its tables."""
        problems, regions = regulator.problems, range(len(regulator.mode))
        centres = np.indices(self._cells.tolist()).reshape(len(self._cells), -1).T + 0.5
        mode = [problems.best_modes(region, centres).reshape(self._cells) for region in regions]
        regulator = replace(regulator, mode=np.array(mode, np.int16))
        if not self._stop:
            return regulator
        charges = np.arange(CHARGE_CELLS) + 0.5
        charges[0] = 0  # this cell also stands for every demand below it, which skips the pulse
        widest = [
            problems.widest_modes(region, charges, regulator.widest_of_all) for region in regions
        ]
        return replace(regulator, widest=np.array(widest, np.int16))


def _steady_fit(operating: OperatingPoints) -> Floats:
    """The fitted model, with each output's mean as it would be if the state did not drift.

    That is all that the trim needs, and it has fewer terms.
    """
    fit = operating.fitted_model.copy()
    n = len(operating.extent)
    C = operating.node_models[:, :, n:, 1:].mean(axis=(0, 1))
    fit[:, :, n:] -= C @ fit[:, :, :n] / 2
    return fit


def _shared_by_modes(model: Floats, thresholds: Floats) -> Floats:
    """Give all modes the same gain wherever theirs differ by little, so that it is stored once."""
    return np.where(np.ptp(model, axis=0) < thresholds, model.mean(axis=0), model)


def _fixed_demand(demand: Floats) -> tuple[Ints, Ints]:
    """`PulseGains.demand` and `PulseGains.demand_places`, from gains in cells."""
    spare = WORD_BITS - PLACES
    largest = np.maximum(np.abs(demand).max(axis=(0, 2)), 2.0**-WORD_BITS)
    places = np.clip(np.floor(np.log2(MAX_WORD / largest)) - spare, 0, _DEMAND_PLACES).astype(
        np.int64
    )
    scaled = demand * 2.0 ** places[:, None]
    scaled[..., 1:] *= 2**spare
    return np.round(np.clip(scaled, -MAX_WORD, MAX_WORD)).astype(np.int64), places
