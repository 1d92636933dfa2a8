"""The arithmetic of the regulator's step as plain assignments, in the syntax of C or of Verilog.

It follows step.py operation for operation, but leaves out every product whose gain is zero. The
assignments of one stage do not depend on each other, so in Verilog a stage is one clock.

Firmware may refer to the generated names, so they are fixed. In the words of step.py, ``inertia``
is the LC ratio, ``miss`` the innovation, ``debt`` the bucket's level, ``off`` the output's error,
and ``follows`` says that the switches are unsaturated.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lcmpc_explicit.arrays import Ints
from lcmpc_explicit.controllers.regulator.regulator import (
    DEAD_BAND,
    ESTIMATOR_SHIFT,
    FILTER_GAIN,
    INTEGRAL_GAIN,
    LC_GAIN_SHIFT,
    LC_RATIO_SHIFT,
    MAX_INNOVATION,
    MAX_MEAN_ERROR,
    MAX_RAMP_LEAD,
    MAX_TRIM,
    NOMINAL_LC_RATIO,
    ONE,
    PLACES,
    POSITION_PLACES,
    POSITION_SHIFT,
    POSITIONS,
    PRODUCT_SHIFT,
    SLEW_RATE,
    TARGET_SHIFT,
    Gains,
)

Stage = dict[str, str]  # from each variable to its new value
_STATE = "state->"  # in C, the variables that are kept between steps are members of this structure


class Program:
    """The stages of one step, and the variables and gains that they use."""

    def __init__(self, gains: Gains, times: Ints, verilog: bool) -> None:
        """``times`` holds the factors that scale the ADC counts, from `Scaling.times`."""
        self._gains = gains
        self._verilog = verilog
        self._shift_right = ">>>" if verilog else ">>"
        self._n = len(gains.saturation)  # states
        self._k = len(gains.nominal)  # conditions
        self._ny = len(gains.outer_loop)  # outputs
        self._estimates_lc = np.ptp(gains.lc_limits, axis=1) > 0
        # A state's change is predicted only if some estimate uses its innovation, which is the
        # measured change minus the predicted one.
        self._is_predicted = self._estimates_lc | gains.estimator.any(axis=(0, 1))

        #: The columns of the two tables of gains, in the order in which the stages first use them.
        self.by_region: list[Ints] = []
        self.by_mode: list[Ints] = []
        #: The variables that are kept between steps, with their initial values.
        self.kept: dict[str, int] = {"region": 0, "debt": 0}
        self._conditions = [
            self._keep(f"condition{c}", initial) for c, initial in enumerate(gains.nominal)
        ]
        self.times = [self._gain(factor) for factor in times]
        self._x = [self._keep(f"last_x{i}") for i in range(self._n)]

        self.estimate = self._estimate()
        self.choose_region = self._choose_region()
        self.locate = self._locate()
        self.predict = self._predict() + self._update_outer_loops()
        stages = (*self.estimate, *self.locate, *self.predict)
        assigned = dict.fromkeys(name for stage in stages for name in stage)
        #: The variables that live only within one step.
        self.scratch = [name for name in assigned if name.removeprefix(_STATE) not in self.kept]

    def _keep(self, name: str, initial: int = 0) -> str:
        """Declare a variable that is kept between steps, and return the expression for it."""
        self.kept.setdefault(name, int(initial))
        return name if self._verilog else _STATE + name

    def _gain(self, values: Ints | int, by_mode: bool = False) -> str:
        """The expression for a gain that has these values in the regions, or in the modes.

        In C even a constant is read from a table, because gcc's code for a known factor is slower.
        """
        if self._verilog and not np.ptp(values):
            return str(np.max(values))
        table = "by_mode" if by_mode else "by_region"
        columns = self.by_mode if by_mode else self.by_region
        rows = len(self._gains.model if by_mode else self._gains.target)
        columns.append(np.broadcast_to(values, rows))
        return f"{table}{len(columns) - 1}" if self._verilog else f"{table}[{len(columns) - 1}]"

    def _high(self, shift: int, *pairs: tuple[str, str]) -> str:
        """The upper word of the sum of these products, shifted left."""
        cast = "" if self._verilog else "(int64_t)"
        total = " + ".join(f"{cast}{a} * {b}" for a, b in pairs)
        return f"high({total}) * {2**shift}" if shift else f"high({total})"

    def _dot(self, gains: Ints, values: Sequence[str], shift: int, by_mode: bool = False) -> str:
        """The sum of ``gains`` times ``values``, where a value of "1" marks a constant term.

        ``gains`` has a row for each region, or for each mode.
        """
        terms = [
            (self._gain(column, by_mode), value)
            for column, value in zip(gains.T, values, strict=True)
            if column.any()
        ]
        products = [(gain, value) for gain, value in terms if value != "1"]
        constants = [gain for gain, value in terms if value == "1"]
        parts = [self._high(shift, *products), *constants] if products else constants
        return " + ".join(parts) or "0"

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
            innovations[f"miss{i}"] = _clamp(f"{moved} - {predicted}", MAX_INNOVATION)
            if self._estimates_lc[i]:
                signed = f"({predicted} < 0 ? miss{i} : -miss{i})"
                correction = self._dot(gains.lc_gain[:, [i]], [signed], LC_GAIN_SHIFT)
                lc_ratio = self._keep(f"inertia{i}")
                least, most = gains.lc_limits[i]
                updates[lc_ratio] = f"clamp({lc_ratio} + {correction}, {least}, {most})"
        names = [f"miss{i}" for i in range(self._n)]
        for c, condition in enumerate(self._conditions):
            if gains.estimator[:, c].any():
                correction = self._dot(gains.estimator[:, c], names, ESTIMATOR_SHIFT)
                updates[condition] = f"clamp({condition} + {correction}, 0, {ONE - 1})"
        return [innovations, updates]

    def _choose_region(self) -> list[Stage]:
        region = ""
        for condition, count in zip(self._conditions, self._gains.regions, strict=True):
            index = f"({condition} * {count} {self._shift_right} {PLACES})"
            region = f"({region}) * {count} + {index}" if region else index
        remembered = {name: f"x{i}" for i, name in enumerate(self._x)}
        return [{self._keep("region"): region or "0"} | remembered]

    def _locate(self) -> list[Stage]:
        gains = self._gains
        states = range(self._n)
        offsets = [
            f"({self._keep(f'ramp{j}')} + {self._keep(f'trim{j}')})" for j in range(self._ny)
        ]
        values = ["1", *self._conditions, *offsets]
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
        model = self._gains.model
        n = self._n
        factors = {
            f"product{c}_{i}": (self._conditions[c], self._x[i]) for c, i in np.ndindex(self._k, n)
        }
        needed_rows = np.append(self._is_predicted, np.ones(self._ny, bool))
        # The model's columns are a constant, the states, the conditions, and then these products.
        is_used = np.ravel(model[:, needed_rows, 1 + n + self._k :].any(axis=(0, 1)))
        products = {
            name: self._high(PRODUCT_SHIFT, pair)
            for (name, pair), used in zip(factors.items(), is_used, strict=True)
            if used
        }
        values = ["1", *self._x, *self._conditions, *factors]

        def evaluate(row: int) -> str:
            return self._dot(model[:, row], values, self._gains.model_shifts[row], by_mode=True)

        predictions = {f"off{j}": evaluate(n + j) for j in range(self._ny)}
        for i in np.flatnonzero(self._is_predicted).tolist():
            predictions[self._keep(f"change{i}")] = evaluate(i)
        return [products, predictions]

    def _update_outer_loops(self) -> list[Stage]:
        """The outputs' loops are independent, so they share their stages."""
        loops = [self._update_outer_loop(j) for j in range(self._ny)]
        return [
            {name: value for stage in parallel for name, value in stage.items()}
            for parallel in zip(*loops, strict=True)
        ]

    def _update_outer_loop(self, j: int) -> list[Stage]:
        loop = self._gains.outer_loop[j]
        error = f"off{j}"
        ramp, mean, trim = (self._keep(f"{name}{j}") for name in ("ramp", "mean", "trim"))
        lag = _clamp(f"{error} - {ramp}", loop[MAX_RAMP_LEAD])
        filter_step = self._high(0, (self._gain(loop[FILTER_GAIN]), f"({error} - {mean})"))
        filtered = _clamp(f"{mean} + {filter_step}", loop[MAX_MEAN_ERROR])
        beyond_dead_band = f"({mean} - {_clamp(mean, loop[DEAD_BAND])})"
        trim_step = self._high(0, (self._gain(loop[INTEGRAL_GAIN]), beyond_dead_band))
        integrated = _clamp(f"{trim} - {trim_step}", MAX_TRIM)
        is_active = f"{ramp} == 0 && follows"
        return [
            {ramp: f"running ? {error} - {lag} : {error}"},
            {ramp: f"{ramp} - {_clamp(ramp, loop[SLEW_RATE])}"},
            {mean: f"{is_active} ? {filtered} : {mean}"},
            {trim: f"{is_active} ? {integrated} : {trim}"},
        ]


def _clamp(value: str, limit: int) -> str:
    return f"clamp({value}, -{limit}, {limit - 1})"
