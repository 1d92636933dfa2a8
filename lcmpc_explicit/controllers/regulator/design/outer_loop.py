"""The gains of the slow loop around the table: the soft-start ramp and the integral trim.

Each output has its own loop. The ramp moves the target from the output to the reference at a
limited rate. The trim integrates the low-pass filtered error, outside a dead band. Errors are per
unit of the output's scale, and times are in samples.
"""

from __future__ import annotations

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.controllers.regulator.design.operating import OperatingPoints
from lcmpc_explicit.controllers.regulator.step.formats import OuterLoop, Timing

#: The target may be this many ripples from the output, so that ripple alone never moves it. The
#: lower bound lets an ordinary load step pass too, and the upper one fits the fixed-point format.
_LEAD_RIPPLES = 2
_LEAD_BOUNDS = (0.25, 8)
#: A full ramp takes at least this many time constants, so that the output follows it closely.
_RAMP_TIME_CONSTANTS = 14
#: The filter's time constant is half the closed loop's plus this many switching periods, which
#: removes most of the ripple.
_FILTER_PERIODS = 1.5
#: The filtered error is clipped so that a transient cannot wind the trim up. The clip lies above
#: what the filter leaves of the ripple, and within these bounds.
_MEAN_ERROR_BOUNDS = (0.015, 1)
#: The trim rests within this share of the reference, so that it does not disturb a limit cycle.
_DEAD_BAND = 0.0015
#: The integral time is the sum of these two, which makes it several times the filter's.
_INTEGRAL_TIME_CONSTANTS = 4
_INTEGRAL_PERIODS = 5
#: A transient is taken to be over after the sum of these two. The cap bounds each simulation.
_SETTLING_TIME_CONSTANTS = 16
_SETTLING_PERIODS = 30
_MAX_SETTLING = 20_000
#: A reference counts as at least this share of its scale, so that a band around it is never empty.
MIN_REFERENCE = 0.1


def design_outer_loop(
    operating: OperatingPoints, time_constants: Floats, slew_rates: Floats, period: float
) -> OuterLoop:
    """The gains for the slowest region, with a switching ``period`` in samples.

    Each region's closed loop has one of the ``time_constants`` (c,) and ``slew_rates`` (c, ny).
    """
    time_constant = float(np.max(time_constants))
    ripple = _output_ripple(operating, period)
    filter_gain = 1 / (time_constant / 2 + _FILTER_PERIODS * period)
    integral_time = _INTEGRAL_TIME_CONSTANTS * time_constant + _INTEGRAL_PERIODS * period
    ramp_time = _RAMP_TIME_CONSTANTS * time_constant
    return OuterLoop(
        max_ramp_lead=np.clip(_LEAD_RIPPLES * ripple, *_LEAD_BOUNDS),
        slew_rate=np.minimum(1 / ramp_time, slew_rates.min(axis=0)),
        filter_gain=np.full_like(ripple, filter_gain),
        max_mean_error=np.clip(ripple * period * filter_gain, *_MEAN_ERROR_BOUNDS),
        dead_band=_DEAD_BAND * _smallest_reference(operating),
        integral_gain=np.full_like(ripple, 1 / integral_time),
    )


def time_scales(horizon: int, time_constants: Floats, loop: OuterLoop, period: float) -> Timing:
    """How long a regulator with this outer loop takes to start and to settle."""
    settling = _SETTLING_TIME_CONSTANTS * float(np.max(time_constants)) + _SETTLING_PERIODS * period
    return Timing(horizon, int(min(settling, _MAX_SETTLING)), start=int(1 / loop.slew_rate.min()))


def _output_ripple(operating: OperatingPoints, period: float) -> Floats:
    """The worst ripple (ny,): an output's slope over half a period, plus its jump at a switch."""
    n = len(operating.extent)
    C = operating.node_models[:, :, n:, 1:]
    response = operating.steady_response
    slope = np.abs(np.einsum("vuri,vui->vur", C, response[..., :n])).max(axis=(0, 1))
    jump = np.ptp(response[..., n:], axis=1).max(axis=0)
    return slope * period / 2 + jump


def _smallest_reference(operating: OperatingPoints) -> Floats:
    """The smallest magnitude (ny,) that each reference has over the ranges, per unit."""
    family = operating.family
    references = family.reference(family.with_nominal_parts(family.corners()))
    return np.clip(np.abs(references).min(axis=0) / operating.output_scale, MIN_REFERENCE, 1)
