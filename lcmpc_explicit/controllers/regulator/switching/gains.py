"""Assemble a regulator's gains from the designs of its parts, and convert them to integers.

The parts are designed in region_design.py and table_axes.py, and in outer_loop.py and estimator.py
of the folder above.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.controllers.regulator.design.estimator import (
    Negligible,
    condition_gains,
    lc_gains,
    lc_limits,
    nominal_conditions,
    prediction_model,
)
from lcmpc_explicit.controllers.regulator.design.operating import OperatingPoints
from lcmpc_explicit.controllers.regulator.design.outer_loop import design_outer_loop, time_scales
from lcmpc_explicit.controllers.regulator.sensing.channels import ONE
from lcmpc_explicit.controllers.regulator.step.formats import (
    ESTIMATOR_SHIFT,
    OuterLoop,
    Timing,
    fixed,
    fixed_affine,
    fixed_outer_loop,
    model_shifts,
)
from lcmpc_explicit.controllers.regulator.switching.region_design import (
    RegionDesign,
    design_regions,
)
from lcmpc_explicit.controllers.regulator.switching.table_axes import TableAxes, choose_axes
from lcmpc_explicit.controllers.regulator.switching.tables import (
    BUCKET_FULL,
    LC_GAIN_SHIFT,
    LC_RATIO_SHIFT,
    NOMINAL_LC_RATIO,
    POSITION_PLACES,
    POSITION_SHIFT,
    TARGET_SHIFT,
    Gains,
    Regions,
)
from lcmpc_explicit.cycle.candidates import input_changes
from lcmpc_explicit.problem import Problem

#: The horizon is shortened until a cell has at most this many sequences after its first mode,
#: which bounds the time to solve the table. It never falls below the second number.
_MAX_SEQUENCES = 512
_MIN_HORIZON = 2
#: The first guess at a switching weight is (step size * period)^2 over this. Tuning corrects it.
_WEIGHT_DIVISOR = 30
#: Between two substitutes with the same effect, this prefers the one that switches fewer inputs.
_TIE_BREAK = 1e-6
#: A term of the model is dropped if it is below this share of its state's largest step. A term of
#: an output must be far smaller, because its error would go straight into the mean output.
_NEGLIGIBLE = Negligible(step=0.03, output=1e-4)
#: The bucket holds this many switching periods, so a transient may briefly switch faster.
_BURST_PERIODS = 12
#: The bucket drains at this share of the limit, so that a finite measurement stays below it too.
_DRAIN_RATE = 0.975


class TuningParameters(NamedTuple):
    """The two choices that linear theory leaves open. `Tuner` sets them by simulation."""

    energy_weight: float  # the cost of the error's stored energy, relative to that of the outputs
    noise_gain: float  # the share of its range by which noise may move a condition's estimate


def derive(
    operating: OperatingPoints, period: float, parameters: TuningParameters, max_cells: int
) -> tuple[Gains, Regions, Timing]:
    """Design a regulator for a switching ``period`` in samples. Its table is still to be solved.

    The frequency limiter is left off, so that tuning sees the switching that the weights give.
    """
    problem = operating.problem
    designs = design_regions(operating, parameters.energy_weight)
    outer_loop = design_outer_loop(operating, designs.time_constant, designs.slew_rate, period)
    axes = choose_axes(designs, outer_loop.max_ramp_lead, period, max_cells)
    model = prediction_model(operating, _NEGLIGIBLE, operating.fitted_model)
    shifts = model_shifts(model)
    estimator = [
        condition_gains(operating, node, parameters.noise_gain) for node in operating.centres
    ]
    lc_gain = lc_gains(operating, designs.drift, period)
    gains = Gains(
        model=fixed_affine(model, shifts[:, None]),
        model_shifts=shifts,
        estimator=fixed(np.array(estimator), ESTIMATOR_SHIFT),
        lc_gain=fixed(lc_gain * NOMINAL_LC_RATIO / ONE, LC_GAIN_SHIFT),
        lc_limits=fixed(lc_limits(operating), LC_RATIO_SHIFT),
        regions=operating.regions.astype(np.int64),
        target=fixed_affine(_target_maps(operating, designs), TARGET_SHIFT),
        to_position=fixed(np.linalg.inv(axes.basis) * 2**POSITION_PLACES / ONE, POSITION_SHIFT),
        cell_of=axes.cell_of,
        saturation=axes.saturation,
        outer_loop=fixed_outer_loop(outer_loop),
        nominal=nominal_conditions(operating),
        substitutes=_substitutes(problem, designs),
        bucket_increments=np.zeros((len(model), len(model)), np.int64),
    )
    return (
        gains,
        _mpc_problems(designs, axes, period),
        _timing(problem, designs, outer_loop, period),
    )


def bucket_increments(problem: Problem) -> Ints:
    """`Gains.bucket_increments`: the periods that a change of mode uses, less the drain."""
    plant = problem.plant
    m, inputs = plant.u.shape
    if problem.max_switching_frequency is None:
        return np.zeros((m, m), np.int64)
    periods = input_changes(problem) / (2 * inputs)  # each input changes twice in a period
    drain = _DRAIN_RATE * problem.max_switching_frequency * plant.sample_time
    return fixed((periods - drain) / _BURST_PERIODS * BUCKET_FULL / ONE)


def _mpc_problems(designs: RegionDesign, axes: TableAxes, period: float) -> Regions:
    A = designs.A
    if not axes.driven.all():
        # Far along an axis that is not driven, a cell's centre is not a state that can occur.
        # Only the averaged matrix gives a sensible answer there.
        A = designs.averaged_A[:, None].repeat(A.shape[1], axis=1)
    switching_weight = designs.step_sizes[:, 0] ** 2 * period**2 / _WEIGHT_DIVISOR
    return Regions(A, designs.drift, designs.Q, designs.P, switching_weight, axes.basis)


def _timing(
    problem: Problem, designs: RegionDesign, outer_loop: OuterLoop, period: float
) -> Timing:
    affordable_horizon = np.log(_MAX_SEQUENCES) / np.log(len(problem.plant.A)) + 1
    horizon = int(np.clip(affordable_horizon, _MIN_HORIZON, max(problem.horizon, _MIN_HORIZON)))
    return time_scales(horizon, designs.time_constant, outer_loop, period)


def _target_maps(operating: OperatingPoints, designs: RegionDesign) -> Floats:
    """`Gains.target`. Within a region, the steady state is fitted as affine in the conditions."""
    fits = [operating.fit(operating.steady.x[nodes], nodes).T for nodes in operating.region_nodes]
    return np.concatenate([fits, designs.state_per_output], axis=2)


def _substitutes(problem: Problem, designs: RegionDesign) -> Ints:
    """`Gains.substitutes`. Modes are alike if their drifts are close under the terminal cost."""
    difference = designs.drift[:, :, None] - designs.drift[:, None]
    distance = np.einsum("cuvi,cij,cuvj->uv", difference, designs.P, difference)
    distance = distance / distance.max() + _TIE_BREAK * input_changes(problem)
    return np.argsort(distance, axis=1, kind="stable")
