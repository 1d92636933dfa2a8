"""The estimator's prediction model and its gains.

Each step predicts the change of state over the next sample. The innovation is the measured change
less that prediction. It corrects the estimate of each condition, such as the supply or the load,
and of each state's LC ratio, which is its inductance or capacitance over the nominal one.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.controllers.regulator.design.operating import TINY, OperatingPoints
from lcmpc_explicit.controllers.regulator.sensing.channels import ONE, estimate_map, noise_bound
from lcmpc_explicit.controllers.regulator.step.formats import fixed

#: The LC ratios explain most of the tolerances' effect, so only this share of it counts as noise.
_UNEXPLAINED_SHARE = 0.25
#: One sample corrects at most this share of a condition's error, on average over the modes and
#: then in any one mode. Both are below 1, so that the estimate does not overshoot.
_MAX_MEAN_CORRECTION = 0.7
_MAX_MODE_CORRECTION = 0.8
#: A combination of conditions with a lower signal-to-noise ratio is taken to be unobservable.
_MIN_SIGNAL_TO_NOISE = 1e-6
#: A gain below this share of the largest for its condition is not worth its multiplication.
_NEGLIGIBLE_GAIN = 0.02
#: An LC ratio settles in about this many switching periods. Parts drift slowly, and the estimate
#: must average over both switch positions.
_LC_PERIODS = 20
#: An LC ratio that the tolerances move by less than this is fixed at 1, which saves code.
_NEGLIGIBLE_LC_CHANGE = 0.01
#: The LC ratios scale the table's error, so these bounds limit what a wrong estimate can do.
_MIN_LC_RATIO = 0.3
_MAX_LC_RATIO = 2


class Negligible(NamedTuple):
    """The terms of the model that are not worth a multiplication."""

    step: float  # of a state, those below this share of its largest step
    output: float  # of an output, those below this share of its scale

    def thresholds(self, operating: OperatingPoints) -> Floats:
        """The same for each row (n + ny,) of the model, per unit."""
        one_and_x = np.append(1, operating.steady.x.mean(axis=0))
        steps = np.abs(operating.node_models[:, :, : len(operating.extent)] @ one_and_x)
        outputs = np.full(len(operating.output_scale), self.output)
        return np.append(self.step * steps.max(axis=(0, 1)), outputs)


def nominal_conditions(operating: OperatingPoints) -> Ints:
    """`Gains.nominal`."""
    family = operating.family
    return np.clip(fixed(operating.shares(family.nominal[: family.conditions])), 0, ONE - 1)


def prediction_model(operating: OperatingPoints, negligible: Negligible, fit: Floats) -> Floats:
    """`Gains.model` from the operating points' ``fit``, without its ``negligible`` terms.

    The columns multiply 1, the n states, the k conditions, and each condition times each state.
    A dropped term is replaced by its mean value.
    """
    n = len(operating.extent)
    k = len(fit) - 1
    of_conditions = fit[1:, ..., 0].transpose(1, 2, 0)
    of_products = fit[1:, ..., 1:].transpose(1, 2, 0, 3).reshape(*fit.shape[1:3], -1)
    model = np.concatenate([fit[0], of_conditions, of_products], axis=2)

    mean_x = operating.steady.x.mean(axis=0)
    threshold = negligible.thresholds(operating)

    def drop_if_small(column: int, into: int, mean: float) -> None:
        rows = np.abs(model[..., column]).max(axis=0) < threshold
        model[:, rows, into] += model[:, rows, column] * mean
        model[:, rows, column] = 0

    for c, i in np.ndindex(k, n):
        drop_if_small(1 + n + k + c * n + i, into=1 + n + c, mean=mean_x[i])
    for i in range(n):
        drop_if_small(1 + i, into=0, mean=mean_x[i])
    for c in range(k):
        drop_if_small(1 + n + c, into=0, mean=1 / 2)
    return model


def condition_gains(
    operating: OperatingPoints,
    node: int,
    noise_gain: float,
    correction: float = _MAX_MEAN_CORRECTION,
    negligible: float = _NEGLIGIBLE_GAIN,
) -> Floats:
    """The gains (k, n) from the innovations to the conditions, at one node.

    They are a weighted least-squares inverse of the conditions' effect on the state. The inverse is
    limited so that noise moves an estimate by about ``noise_gain`` of its range at most, and
    so that one sample removes at most the share ``correction`` of an estimate's error.
    """
    n = len(operating.extent)
    x = operating.steady.x[node]
    duty = operating.steady.duty[node]
    # This is (m, n, k). Set points and measured conditions are not estimated.
    sensitivity = (operating.fitted_model[1:, :, :n] @ np.append(1, x)).transpose(1, 2, 0)
    sensitivity = sensitivity * ~(operating.is_set_point | operating.is_measured)
    noise = _innovation_noise(operating) + _tolerance_error(operating, node) * _UNEXPLAINED_SHARE

    whitened = np.tensordot(duty, sensitivity, 1) / noise[:, None]
    U, signal_to_noise, Vt = np.linalg.svd(whitened, full_matrices=False)
    inverse = np.minimum(noise_gain, correction / np.maximum(signal_to_noise, TINY))
    observable = signal_to_noise > _MIN_SIGNAL_TO_NOISE
    gain = (Vt.T * inverse * observable) @ U.T / noise

    # A condition that acts in only some modes must not be overcorrected in those.
    by_mode = np.abs(np.einsum("ci,uic->uc", gain, sensitivity)).max(axis=0, initial=0)
    gain /= np.maximum(by_mode / _MAX_MODE_CORRECTION, 1)[:, None]
    influence = np.abs(gain * noise)
    return np.where(influence > negligible * influence.max(axis=1, keepdims=True), gain, 0)


def lc_gains(operating: OperatingPoints, drift: Floats, period: float) -> Floats:
    """`Gains.lc_gain`, from each region's ``drift`` (c, m, n). Noise makes the gains smaller."""
    duty = operating.steady.duty[operating.centres]
    mean_step = np.einsum("cu,cui->ci", duty, np.abs(drift))
    return 1 / (_LC_PERIODS * period * (mean_step + 2 * _innovation_noise(operating)))


def lc_limits(operating: OperatingPoints) -> Floats:
    """The smallest and the largest LC ratio (n, 2) of each state, over the tolerances."""
    family = operating.family
    n = len(operating.extent)
    conditions = family.nominal[None, : family.conditions]
    nominal = operating.models(family.with_nominal_parts(conditions))[0, :, :n]
    corners = operating.models(family.with_parts(conditions)[0])[:, :, :n]
    # At each corner, the ratio is the factor that best maps a state's equation onto the nominal.
    squared_norm = np.maximum((corners * corners).sum(axis=(1, 3)), TINY)
    ratio = (corners * nominal).sum(axis=(1, 3)) / squared_norm
    ratio = np.where(np.abs(ratio - 1).max(axis=0) > _NEGLIGIBLE_LC_CHANGE, ratio, 1)
    smallest = np.clip(ratio.min(axis=0), _MIN_LC_RATIO, 1)
    largest = np.clip(ratio.max(axis=0), 1, _MAX_LC_RATIO)
    return np.column_stack([smallest, largest])


def _innovation_noise(operating: OperatingPoints) -> Floats:
    """The most (n,) that two readings and one disturbance add to a measured change of state."""
    hardware = operating.problem.hardware
    reading_error = noise_bound(operating.problem) + (hardware.adc.gain / 2 if hardware.adc else 0)
    if operating.scaling:
        reading_error = (
            np.abs(estimate_map(operating.problem, operating.scaling)[0]) @ reading_error
        )
    return (2 * reading_error + hardware.disturbance) / operating.extent


@lru_cache(maxsize=64)
def _tolerance_error(operating: OperatingPoints, node: int) -> Floats:
    """The most (n,) that the tolerances add to a prediction at this node, averaged over modes."""
    n = len(operating.extent)
    conditions = operating.values(operating.nodes[[node]])
    corners = operating.models(operating.family.with_parts(conditions)[0])
    mismatch = (corners - operating.node_models[node])[:, :, :n]
    error = np.abs(mismatch @ np.append(1, operating.steady.x[node])).max(axis=0)
    return operating.steady.duty[node] @ error
