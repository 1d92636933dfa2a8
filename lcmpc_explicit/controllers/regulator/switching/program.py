"""The arithmetic of the on-or-off regulator's step, for its C and its Verilog.

It follows step.py operation for operation. In the words of that file, ``inertia`` is the LC ratio,
and ``debt`` is the bucket's level.
"""

from __future__ import annotations

import numpy as np

from lcmpc_explicit.controllers.regulator.sensing.channels import Scaling
from lcmpc_explicit.controllers.regulator.step.formats import (
    DEAD_BAND,
    FILTER_GAIN,
    INTEGRAL_GAIN,
    MAX_INNOVATION,
    MAX_MEAN_ERROR,
    MAX_TRIM,
)
from lcmpc_explicit.controllers.regulator.step.stages import (
    Language,
    Stage,
    Stages,
    clamp,
    side_by_side,
)
from lcmpc_explicit.controllers.regulator.switching.tables import (
    LC_GAIN_SHIFT,
    LC_RATIO_SHIFT,
    NOMINAL_LC_RATIO,
    POSITION_PLACES,
    POSITION_SHIFT,
    POSITIONS,
    TARGET_SHIFT,
    Gains,
)


class Program(Stages):
    """The stages of one step. Its template adds the lookups between them."""

    def __init__(self, gains: Gains, scaling: Scaling, language: Language) -> None:
        super().__init__(gains, language, ("region", "debt"))
        self._gains = gains
        self._estimates_lc = np.ptp(gains.lc_limits, axis=1) > 0
        # A state's change is predicted only if some estimate uses its innovation, which is the
        # measured change minus the predicted one.
        self._is_predicted = self._estimates_lc | gains.estimator.any(axis=(0, 1))
        self._x = [self._keep(f"last_x{i}") for i in range(self._n)]

        self.sense, self.measure = self._sense(scaling)
        self.estimate = self._estimate()
        remembered = {name: f"x{i}" for i, name in enumerate(self._x)}
        self.choose_region = [self._region() | remembered]
        self.locate = self._locate()
        loops = [self._move_ramp(j) + self._trim(j) for j in range(self._ny)]
        self.predict = self._predict() + side_by_side(loops)
        self.stages = [
            self.sense,
            self.measure,
            *self.estimate,
            *self.choose_region,
            *self.locate,
            *self.predict,
        ]

    def _times_lc_ratio(self, i: int, value: str) -> str:
        if not self._estimates_lc[i]:
            return value
        lc_ratio = self._keep(f"inertia{i}", NOMINAL_LC_RATIO)
        return self._high(LC_RATIO_SHIFT, (lc_ratio, f"({value})"))

    def _estimate(self) -> list[Stage]:
        gains = self._gains
        innovations: Stage = {}
        updates: Stage = {}
        for i in np.flatnonzero(self._is_predicted).tolist():
            predicted = self._keep(f"change{i}")
            moved = self._times_lc_ratio(i, f"x{i} - {self._x[i]}")
            innovations[f"miss{i}"] = clamp(f"{moved} - {predicted}", MAX_INNOVATION)
            if self._estimates_lc[i]:
                signed = f"({predicted} < 0 ? miss{i} : -miss{i})"
                correction = self._dot(gains.lc_gain[:, [i]], [signed], LC_GAIN_SHIFT)
                lc_ratio = self._keep(f"inertia{i}")
                least, most = gains.lc_limits[i]
                updates[lc_ratio] = f"clamp({lc_ratio} + {correction}, {least}, {most})"
        return [innovations, updates | self._correct_conditions()]

    def _locate(self) -> list[Stage]:
        gains = self._gains
        states = range(self._n)
        values = ["1", *self._conditions, *self._offsets()]
        targets = {
            f"target{i}": self._dot(gains.target[:, i], values, TARGET_SHIFT) for i in states
        }
        errors = {f"error{i}": self._times_lc_ratio(i, f"{self._x[i]} - target{i}") for i in states}
        positions = {
            f"position{i}": self._dot(gains.to_position[:, i], list(errors), POSITION_SHIFT)
            for i in states
        }
        lookup = {}
        for i in states:
            index = f"(position{i} {self._shift_right} {POSITION_PLACES}) + {POSITIONS // 2}"
            lookup[f"at{i}"] = f"clamp({index}, 0, {POSITIONS - 1})"
        lookup["follows"] = " && ".join(
            f"position{i} >= -{limit} && position{i} <= {limit}"
            for i, limit in enumerate(gains.saturation)
            if gains.driven[i]
        )
        return [targets, errors, positions, lookup]

    def _predict(self) -> list[Stage]:
        predictions = {f"off{j}": self._model_row(self._n + j, self._x) for j in range(self._ny)}
        for i in np.flatnonzero(self._is_predicted).tolist():
            predictions[self._keep(f"change{i}")] = self._model_row(i, self._x)
        return [self._products(self._x, self._is_predicted), predictions]

    def _trim(self, j: int) -> list[Stage]:
        loop = self._gains.outer_loop[j]
        ramp, mean, trim = (self._keep(f"{name}{j}") for name in ("ramp", "mean", "trim"))
        filter_step = self._high(0, (self._gain(loop[FILTER_GAIN]), f"(off{j} - {mean})"))
        filtered = clamp(f"{mean} + {filter_step}", loop[MAX_MEAN_ERROR])
        beyond_dead_band = f"({mean} - {clamp(mean, loop[DEAD_BAND])})"
        trim_step = self._high(0, (self._gain(loop[INTEGRAL_GAIN]), beyond_dead_band))
        integrated = clamp(f"{trim} - {trim_step}", MAX_TRIM)
        is_active = f"{ramp} == 0 && follows"
        return [
            {mean: self._select(is_active, filtered, mean)},
            {trim: self._select(is_active, integrated, trim)},
        ]
