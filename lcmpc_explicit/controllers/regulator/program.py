"""The arithmetic of the regulator's step as plain assignments, in the syntax of C or of Verilog.

It follows `regulator.step` line for line, and leaves out every product whose gain is zero. The
assignments of one stage do not depend on each other, so in Verilog a stage is one clock.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from lcmpc_explicit.arrays import Ints
from lcmpc_explicit.controllers.regulator.regulator import (
    DEAD_BAND,
    ESTIMATOR_DOUBLINGS,
    INERTIA_DOUBLINGS,
    INTEGRAL,
    LEARNING_DOUBLINGS,
    MOST_ERROR,
    MOST_LAG,
    MOST_MISS,
    MOST_TRIM,
    NOMINAL_INERTIA,
    ONE,
    PLACES,
    POSITION_DOUBLINGS,
    POSITION_PLACES,
    POSITIONS,
    PRODUCT_DOUBLINGS,
    SLEW,
    SMOOTHING,
    TARGET_DOUBLINGS,
    Gains,
)

Stage = dict[str, str]  # from each variable to its new value


class Program:
    """``by_region`` and ``by_mode`` collect the gains that differ between regions or modes."""

    def __init__(self, gains: Gains, times: Ints, verilog: bool) -> None:
        self._gains, self._verilog = gains, verilog
        self.by_region: list[Ints] = []
        self.by_mode: list[Ints] = []
        self._n, self._k, self._ny = len(gains.linear), len(gains.nominal), len(gains.loop)
        self._learns = (np.ptp(gains.inertia_limits, axis=1) > 0).tolist()
        self.kept: dict[str, int] = {"region": 0, "debt": 0}  # between steps, with first values
        self._conditions = [
            self._keep(f"condition{c}", first) for c, first in enumerate(gains.nominal)
        ]
        self.times = [self._gain(factor) for factor in times]  # of `Scaling`
        self._x = [self._keep(f"last_x{i}") for i in range(self._n)]
        self.estimate, self.choose_region, self.locate = (
            self._estimate(),
            self._choose_region(),
            self._locate(),
        )
        self.predict = self._predict()
        stages = (*self.estimate, *self.locate, *self.predict)
        self.scratch = [
            name
            for name in dict.fromkeys(n for stage in stages for n in stage)
            if "->" not in name and name not in self.kept
        ]

    def _keep(self, name: str, first: int = 0) -> str:
        self.kept.setdefault(name, int(first))
        return name if self._verilog else f"state->{name}"

    def _gain(self, values: Ints | int, table: str = "by_region") -> str:
        """In C even a constant is read from a table: gcc is far slower with a known factor."""
        if self._verilog and not np.ptp(values):
            return str(np.max(values))
        columns, rows = (
            getattr(self, table),
            self._gains.model if table == "by_mode" else self._gains.target,
        )
        columns.append(np.broadcast_to(values, len(rows)))
        return f"{table}{len(columns) - 1}" if self._verilog else f"{table}[{len(columns) - 1}]"

    def _high(self, doublings: int, *pairs: tuple[str, str]) -> str:
        """The upper word of the sum of these products, doubled."""
        cast = "" if self._verilog else "(int64_t)"
        total = " + ".join(f"{cast}{a} * {b}" for a, b in pairs)
        return f"high({total})" + f" * {2**doublings}" * bool(doublings)

    def _weigh(
        self, gains: Ints, values: Sequence[str], doublings: int, table: str = "by_region"
    ) -> str:
        """``gains`` has a row for each region or mode; a value of "1" is the constant."""
        terms = [
            (self._gain(column, table), value)
            for column, value in zip(gains.T, values, strict=True)
            if column.any()
        ]
        products = [(gain, value) for gain, value in terms if value != "1"]
        parts = [self._high(doublings, *products)] * bool(products) + [
            gain for gain, value in terms if value == "1"
        ]
        return " + ".join(parts) or "0"

    def _scaled(self, i: int, value: str) -> str:
        return (
            self._high(
                INERTIA_DOUBLINGS, (self._keep(f"inertia{i}", NOMINAL_INERTIA), f"({value})")
            )
            if self._learns[i]
            else value
        )

    def _estimate(self) -> list[Stage]:
        gains, misses, updates = self._gains, {}, {}
        self._watched = [
            bool(learns or gains.estimator[..., i].any()) for i, learns in enumerate(self._learns)
        ]
        for i in np.flatnonzero(self._watched).tolist():
            change, moved = self._keep(f"change{i}"), f"x{i} - {self._keep(f'last_x{i}')}"
            misses[f"miss{i}"] = (
                f"clamp({self._scaled(i, moved)} - {change}, {-MOST_MISS}, {MOST_MISS - 1})"
            )
            if self._learns[i]:
                more = self._weigh(
                    gains.learning[:, [i]],
                    [f"({change} < 0 ? miss{i} : -miss{i})"],
                    LEARNING_DOUBLINGS,
                )
                inertia, (least, most) = self._keep(f"inertia{i}"), gains.inertia_limits[i]
                updates[inertia] = f"clamp({inertia} + {more}, {least}, {most})"
        for c, condition in enumerate(self._conditions):
            if gains.estimator[:, c].any():
                more = self._weigh(
                    gains.estimator[:, c], [f"miss{i}" for i in range(self._n)], ESTIMATOR_DOUBLINGS
                )
                updates[condition] = f"clamp({condition} + {more}, 0, {ONE - 1})"
        return [misses, updates]

    def _choose_region(self) -> list[Stage]:
        region, shift = "", ">>>" if self._verilog else ">>"
        for condition, count in zip(self._conditions, self._gains.regions, strict=True):
            region = (
                f"({region}) * {count} + " if region else ""
            ) + f"({condition} * {count} {shift} {PLACES})"
        return [
            {self._keep("region"): region or "0"}
            | {name: f"x{i}" for i, name in enumerate(self._x)}
        ]

    def _locate(self) -> list[Stage]:
        gains, states, shift = self._gains, range(self._n), ">>>" if self._verilog else ">>"
        shifts = [f"({self._keep(f'ramp{j}')} + {self._keep(f'trim{j}')})" for j in range(self._ny)]
        values = ["1", *self._conditions, *shifts]
        errors, middle = [f"error{i}" for i in states], POSITIONS // 2
        whole = [f"(position{i} {shift} {POSITION_PLACES}) + {middle}" for i in states]
        follows = [
            f"position{i} >= -{most} && position{i} <= {most}"
            for i, most in enumerate(gains.linear)
            if most < POSITIONS << POSITION_PLACES
        ]
        return [
            {
                f"target{i}": self._weigh(gains.target[:, i], values, TARGET_DOUBLINGS)
                for i in states
            },
            {errors[i]: self._scaled(i, f"{self._x[i]} - target{i}") for i in states},
            {
                f"position{i}": self._weigh(gains.to_position[:, i], errors, POSITION_DOUBLINGS)
                for i in states
            },
            {f"at{i}": f"clamp({at}, 0, {POSITIONS - 1})" for i, at in enumerate(whole)}
            | {"follows": " && ".join(follows)},
        ]

    def _predict(self) -> list[Stage]:
        model, doublings, n, k = self._gains.model, self._gains.model_doublings, self._n, self._k
        needed = np.array([*self._watched, *[True] * self._ny])
        pairs = {f"product{c}_{i}": (self._conditions[c], self._x[i]) for c, i in np.ndindex(k, n)}
        used = np.ravel(model[:, needed, 1 + n + k :].any(axis=(0, 1)))
        features = ["1", *self._x, *self._conditions, *pairs]
        rows = {
            f"off{j}": self._weigh(model[:, n + j], features, doublings[n + j], "by_mode")
            for j in range(self._ny)
        }
        for i in np.flatnonzero(self._watched).tolist():
            rows[self._keep(f"change{i}")] = self._weigh(
                model[:, i], features, doublings[i], "by_mode"
            )
        stages = [
            {
                name: self._high(PRODUCT_DOUBLINGS, pair)
                for (name, pair), use in zip(pairs.items(), used, strict=True)
                if use
            },
            rows,
        ]
        followers = [self._follow_reference(j) for j in range(self._ny)]
        return stages + [
            {name: value for stage in same for name, value in stage.items()}
            for same in zip(*followers, strict=True)
        ]

    def _follow_reference(self, j: int) -> list[Stage]:
        loop, off = self._gains.loop[j], f"off{j}"
        ramp, mean, trim = (self._keep(f"{name}{j}") for name in ("ramp", "mean", "trim"))

        def within(value: str, most: int) -> str:
            return f"clamp({value}, -{most}, {most - 1})"

        smoothed = f"{mean} + {self._high(0, (self._gain(loop[SMOOTHING]), f'({off} - {mean})'))}"
        beyond = f"({mean} - {within(mean, loop[DEAD_BAND])})"
        trimmed, trims = (
            f"{trim} - {self._high(0, (self._gain(loop[INTEGRAL]), beyond))}",
            f"{ramp} == 0 && follows",
        )
        return [
            {ramp: f"running ? {off} - {within(f'{off} - {ramp}', loop[MOST_LAG])} : {off}"},
            {ramp: f"{ramp} - {within(ramp, loop[SLEW])}"},
            {mean: f"{trims} ? {within(smoothed, loop[MOST_ERROR])} : {mean}"},
            {trim: f"{trims} ? {within(trimmed, MOST_TRIM)} : {trim}"},
        ]
