"""The whole step of the regulator for a timer. Its C, its Verilog and its Python all run this.

A step corrects the estimates, predicts the state at which its answer will act, and looks up the
best pattern. The shield may overrule that. Last, the step moves the soft start and the trim on. It
has no loop, so it takes nearly the same time at every sample.

It is given the counts as ``above0``, ..., the mode in force as ``applied``, and two flags. The
flag ``running`` says that the last step gave a mode, and ``trusted`` that it was SAFE and applied.
It leaves the mode in ``answer``, and in ``safe`` whether that is SAFE.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from lcmpc_explicit.arrays import Ints
from lcmpc_explicit.controllers.regulator.pulses.bands import KEEP
from lcmpc_explicit.controllers.regulator.pulses.stop import stopped_currents
from lcmpc_explicit.controllers.regulator.sensing.channels import PLACES, WORD_BITS, Scaling
from lcmpc_explicit.controllers.regulator.step.formats import (
    DEAD_BAND,
    FILTER_GAIN,
    INTEGRAL_GAIN,
    LOOKUP_PLACES,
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

if TYPE_CHECKING:
    from lcmpc_explicit.controllers.regulator.pulses.regulator import PulseRegulator

#: The shift of the gains of `PulseGains.stop_model`.
STOP_SHIFT = 2
#: An innovation is at most the linear model's change plus this many boxes, whatever a diode does.
_MOST_STOP = 2
#: A correction of up to this much, per unit and with `PLACES` binary places, fits in a word.
_MOST_CORRECTION = 120 << PLACES


class PulseProgram(Stages):
    """The stages of one step, and the ``tables`` that they read."""

    def __init__(
        self, regulator: PulseRegulator, scaling: Scaling, delay: int, language: Language
    ) -> None:
        super().__init__(regulator.gains, language, ("region",))
        self._regulator = regulator
        self._gains = regulator.gains
        self._delay = delay
        self._applied = "in_force" if language == "verilog" else "applied"  # not the port itself
        self._x = [f"x{i}" for i in range(self._n)]
        # Without a delay, only the estimator uses a prediction.
        self._is_predicted = np.count_nonzero(regulator.gains.estimator, axis=(0, 1)) + delay > 0
        self.tables: dict[str, Ints] = {}

        self.sense, self.measure = self._sense(scaling)
        #: Those up to the wanted mode, and those from there on.
        self.choose = [
            *self._estimate(),
            self._region(),
            self._point("by_region", self._keep("region")),
        ]
        if delay:
            self.choose += self._predict(self._applied)
        self.choose += self._look_up()
        if delay:
            # The ramp begins only at the end of the first step, so that step's demand is for the
            # whole reference. It keeps the mode in force instead, which spares an inrush.
            first = {"wanted": self._select("running", "wanted", self._applied)}
            self.finish = [first, *self._shield()]
        else:
            self.finish = self._shield() + self._predict("answer")
        self.finish += side_by_side([self._outer_loop(j) for j in range(self._ny)])
        self.choose, self.finish = ([*filter(None, one)] for one in (self.choose, self.finish))
        self.stages = [self.sense, self.measure, *self.choose, *self.finish]

    @property
    def scratch(self) -> list[str]:
        return [name for name in super().scratch if name not in ("by_region", "by_mode")]

    def _gain(self, values: Ints | int, by_mode: bool = False) -> str:
        """There are many modes, so a gain that is the same in all goes with the regions'."""
        is_same = by_mode and not np.ptp(values)
        return super()._gain(int(np.max(values))) if is_same else super()._gain(values, by_mode)

    def _point(self, gains: str, row: str) -> Stage:
        """Choose the row of a table of gains. In Verilog the gains follow ``row`` by themselves."""
        table = f"{gains.removeprefix('by_')}_gains"
        rows = {"c": f"{table}[{row}]", "numpy": f"{table}[:, {row}]"}
        return {gains: rows[self._language]} if self._language in rows else {}

    def _read(self, name: str, values: Ints, index: str) -> str:
        self.tables[name] = values.ravel()
        return f"{name}[{index}]"

    def _share_of(self, value: str, gain: int) -> str:
        """``value`` times a gain that is a power of two below 1, with a shift of 0."""
        return f"({value} {self._shift_right} {WORD_BITS + 1 - max(int(gain), 4).bit_length()})"

    def _estimate(self) -> list[Stage]:
        gains = self._gains
        # A clip is needed only if the largest possible innovation would overflow a correction.
        model = np.abs(gains.model[:, : self._n])
        slopes = model[..., 1:].sum(axis=2) * 2.0 ** (gains.model_shifts[: self._n] - WORD_BITS)
        largest = _MOST_STOP + (model[..., 0] / 2**PLACES + slopes).max(axis=0)
        may_overflow = (np.abs(gains.estimator) @ largest).max(initial=0) > _MOST_CORRECTION
        misses = {}
        for i in np.flatnonzero(gains.estimator.any(axis=(0, 1))):
            miss = f"x{i} - {self._keep(f'next{i}')}"
            misses[f"miss{i}"] = (
                f"running * {clamp(miss, MAX_INNOVATION) if may_overflow else f'({miss})'}"
            )
        return [misses, self._correct_conditions()]

    def _predict(self, mode: str) -> list[Stage]:
        """The next state under this mode, and the outputs' mean error on the way there."""
        gains = self._gains
        found = {f"off{j}": self._model_row(self._n + j, self._x) for j in range(self._ny)}
        believed = {}
        for i in np.flatnonzero(self._is_predicted).tolist():
            following = self._keep(f"next{i}")
            found[following] = f"x{i} + {self._model_row(i, self._x)}"
            if side := gains.stop_sides[i]:
                stop = self._dot(gains.stop_model[:, i], ["1", *self._conditions], STOP_SHIFT, True)
                is_stopped = stopped_currents(self._regulator.problem)[i]
                found[f"stop{i}"] = stop if is_stopped else f"x{i} + {stop}"
                has_more = f"stop{i} {'>' if side > 0 else '<'} {following}"
                believed[following] = self._select(has_more, f"stop{i}", following)
        products = self._products(self._x, self._is_predicted)
        return [self._point("by_mode", mode), products, found, believed]

    def _look_up(self) -> list[Stage]:
        """The demands, and the pattern that the table gives for them."""
        regulator, gains = self._regulator, self._gains
        x = [self._keep(f"next{i}") for i in range(self._n)] if self._delay else self._x
        values = ["1", *x, *self._conditions, *self._offsets()]
        sizes = [*regulator.mode.shape[1:], regulator.widest.shape[1]]
        demands, cells, tests = {}, {}, []
        for a, (places, (least, most)) in enumerate(
            zip(gains.demand_places, gains.unsaturated, strict=True)
        ):
            demands[f"demand{a}"] = self._dot(gains.demand[:, a], values, 0)
            cells[f"at{a}"] = f"clamp(demand{a} {self._shift_right} {places}, 0, {sizes[a] - 1})"
            tests += [f"demand{a} >= {least << places}"] * bool(least)
            tests += [f"demand{a} < {most << places}"] * bool(most)
        region = index = self._keep("region")
        for a, size in enumerate(regulator.mode.shape[1:]):
            index = f"({index}) * {size} + at{a}"
        found = {"wanted": self._read("best_mode", regulator.mode, index)}
        narrower = {}
        if regulator.widest.size:
            index = f"{region} * {sizes[-1]} + at{len(sizes) - 1}"
            found["widest"] = self._read("widest_mode", regulator.widest, index)
            is_wider = f"wanted {'>' if regulator.widens_upwards else '<'} widest"
            narrower["wanted"] = self._select(is_wider, "widest", "wanted")
        return [demands, cells | {"follows": self._all(*tests)}, found, narrower]

    def _shield(self) -> list[Stage]:
        """Take the allowed mode that is nearest to the wanted one. Only this bears on the proof."""
        shield, rules = self._regulator.shield, self._regulator.rules
        assert shield.band_of is not None
        _, held, blocks = rules.rule_of.shape
        right = self._shift_right

        def cell(i: int) -> str:
            cells = shield.reading_grid.cells[i]
            return f"((x{i} {right} {PLACES - LOOKUP_PLACES}) * {cells} {right} {LOOKUP_PLACES})"

        line = "0"
        for i in (i for i in range(self._n) if i != shield.axis):
            line = (
                cell(i) if line == "0" else f"({line}) * {shield.reading_grid.cells[i]} + {cell(i)}"
            )
        bands = {"band": self._read("band_of", shield.band_of, "wanted")}
        bands["held"] = self._read("band_of", shield.band_of, self._applied) if self._delay else "0"
        block = f"slot * {blocks} + (along {right} {shield.stride.bit_length() - 1})"
        is_start = self._all("first <= along", "along <= last")
        is_kept = (
            f"(trusted | ({is_start}))"
            if self._language == "numpy"
            else f"(trusted || ({is_start}))"
        )
        return [
            bands | {"along": cell(shield.axis)},
            {"slot": f"({line}) * {held} + held"},
            {
                "rule": self._read("rule_of", rules.rule_of, block),
                "first": self._read("first_start", shield.start[..., 0], "slot"),
                "last": self._read("last_start", shield.start[..., 1], "slot"),
            },
            {
                "other": self._read(
                    "substitutes", rules.substitute, f"rule * {rules.substitute.shape[1]} + band"
                ),
                "safe": self._all(is_kept, "rule != 0", "in_range"),
            },
            {"answer": self._select(f"other == {KEEP}", "wanted", "other")},
        ]

    def _outer_loop(self, j: int) -> list[Stage]:
        """Move the ramp on, and once it has ended integrate the error.

        The ramp slows down as it nears zero. The current that charges the output is then gone by
        its end, and an output without a load does not overshoot. The trim would wind up while the
        answer is not the one that was wanted, so it then rests.
        """
        loop = self._gains.outer_loop[j]
        ramp, trim = self._keep(f"ramp{j}"), self._keep(f"trim{j}")
        distance = self._share_of(ramp, loop[FILTER_GAIN])
        change = self._share_of(clamp(f"off{j}", loop[MAX_MEAN_ERROR]), loop[INTEGRAL_GAIN])
        band = int(loop[DEAD_BAND])  # a power of two
        has_ended = f"({ramp} + {band}) {self._shift_right} {band.bit_length()} == 0"
        is_active = self._all(has_ended, "follows", f"other == {KEEP}")
        integrated = self._select(is_active, clamp(f"{trim} - {change}", MAX_TRIM), trim)
        return [*self._move_ramp(j, distance), {trim: integrated}]
