"""The parts of the step that are for a timer. With a delay, it looks up a predicted state."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Ints
from lcmpc_explicit.controllers.regulator.pulses.bands import Rules
from lcmpc_explicit.controllers.regulator.pulses.stop import stopped_currents
from lcmpc_explicit.controllers.regulator.pulses.tables import STOP_SHIFT, PulseGains
from lcmpc_explicit.controllers.regulator.sensing.channels import PLACES, WORD_BITS
from lcmpc_explicit.controllers.regulator.shield.proof import Shield
from lcmpc_explicit.controllers.regulator.step.formats import (
    DEAD_BAND,
    FILTER_GAIN,
    INTEGRAL_GAIN,
    MAX_INNOVATION,
    MAX_MEAN_ERROR,
    MAX_TRIM,
)
from lcmpc_explicit.controllers.regulator.step.program import (
    EARLIER,
    FOLLOWS,
    IN_RANGE,
    KEEP,
    RUNNING,
    SAFE,
    TRUSTED,
    UNIT,
    WANTED,
    Program,
    flat_index,
)
from lcmpc_explicit.controllers.regulator.step.tree import (
    ZERO,
    Node,
    all_of,
    choice,
    clamp,
    local,
    within,
)
from lcmpc_explicit.problem import Problem

#: An innovation is at most the linear model's change plus this many boxes, whatever a diode does.
_MOST_STOP = 2
#: A correction of up to this much, per unit and with `PLACES` binary places, fits in a word.
_MOST_CORRECTION = 120 << PLACES


class Lookups(NamedTuple):
    """The tables of modes; `PulseRegulator` describes them."""

    mode: Ints
    widest: Ints
    widens_upwards: bool
    rules: Rules


class PulseProgram(Program):
    """The step of a regulator with a timer."""

    def __init__(
        self, problem: Problem, shield: Shield, gains: PulseGains, lookups: Lookups
    ) -> None:
        super().__init__(problem, shield, gains, ())
        self._gains, self._is_stopped = gains, stopped_currents(problem)
        self._find_innovations()
        self._find_region()
        self._look_up(lookups, self._predict() if self._delay else self._x)
        self._part = self.finish
        if self._delay:
            # The ramp begins only at the end of the first step, so that step's demand is for the
            # whole reference. It keeps the mode in force instead, which spares an inrush.
            self._set(WANTED, choice(RUNNING, WANTED, EARLIER))
        other = self._apply_shield(lookups.rules)
        if not self._delay:
            self._predict()
        for j in range(self._ny):
            self._outer_loop(j, other.equals(KEEP))

    def _gain(self, values: Ints | int, row: str = "by_region") -> Node:
        """There are many modes, so a gain that is the same in all goes with the regions'."""
        return super()._gain(values, row) if np.ptp(values) else super()._gain(int(np.max(values)))

    def _find_innovations(self) -> None:
        gains = self._gains
        # A clip is needed only if the largest possible innovation would overflow a correction.
        model = np.abs(gains.model[:, : self._n])
        slopes = model[..., 1:].sum(axis=2) * 2.0 ** (gains.model_shifts[: self._n] - WORD_BITS)
        largest = _MOST_STOP + (model[..., 0] / 2**PLACES + slopes).max(axis=0)
        may_overflow = (np.abs(gains.estimator) @ largest).max(initial=0) > _MOST_CORRECTION
        for i in np.flatnonzero(gains.estimator.any(axis=(0, 1))):
            miss = self._x[i] - self._keep(f"next{i}")
            self._set(
                f"miss{i}", RUNNING * (within(miss, MAX_INNOVATION) if may_overflow else miss)
            )

    def _predict(self) -> list[Node]:
        """The next state, and the outputs' mean error on the way there."""
        gains = self._gains
        # Without a delay, only the estimator uses a prediction.
        is_predicted = np.asarray(gains.estimator.any(axis=(0, 1))) | bool(self._delay)
        values, found = self._model_values(self._x, is_predicted), []
        for i in np.flatnonzero(is_predicted).tolist():
            following = self._set(self._keep(f"next{i}"), self._x[i] + self._model_row(i, values))
            if side := gains.stop_sides[i]:
                stop = self._dot(
                    gains.stop_model[:, i], [UNIT, *self._conditions], STOP_SHIFT, "by_mode"
                )
                stop = self._set(f"stop{i}", stop if self._is_stopped[i] else self._x[i] + stop)
                has_more = stop > following if side > 0 else stop < following
                self._set(following, choice(has_more, stop, following))
            found.append(following)
        return found

    def _look_up(self, lookups: Lookups, x: list[Node]) -> None:
        """The demands, and the pattern that the table gives for them."""
        gains, mode, widest = self._gains, lookups.mode, lookups.widest
        values = [UNIT, *x, *self._conditions, *self._offsets()]
        sizes = [*mode.shape[1:], widest.shape[1]]
        cells, tests = [], []
        for a, places in enumerate(gains.demand_places):
            demand = self._set(f"demand{a}", self._dot(gains.demand[:, a], values, 0))
            cells.append(self._set(f"at{a}", clamp(demand >> places, 0, sizes[a] - 1)))
            least, most = gains.unsaturated[a]
            tests += [demand >= least << places] * bool(least)
            tests += [demand < most << places] * bool(most)
        self._set(FOLLOWS, all_of(*tests))
        index = flat_index([self._region, *cells[: mode.ndim - 1]], mode.shape)
        meaning = "The MPC's optimum for each region and demand."
        self._set(WANTED, self._read("best_mode", mode, index, meaning))
        if widest.size:
            index = flat_index([self._region, cells[-1]], widest.shape)
            meaning = "The widest pulse for each region and demand of charge."
            limit = self._set("widest", self._read("widest_mode", widest, index, meaning))
            is_wider = limit < WANTED if lookups.widens_upwards else limit > WANTED
            self._set(WANTED, choice(is_wider, limit, WANTED))

    def _apply_shield(self, rules: Rules) -> Node:
        """Take the allowed mode that is nearest to the wanted one. Only this bears on the proof."""
        shield = self._shield
        assert shield.band_of is not None
        _, held, blocks = rules.rule_of.shape
        band, in_force = (
            self._read("band_of", shield.band_of, mode, "The shield's band of each mode.")
            for mode in (WANTED, EARLIER)
        )
        line, along = self._shield_cell(self._x)
        band = self._set("band", band)
        slot = self._set(
            "slot", line * held + (self._set("held", in_force) if self._delay else ZERO)
        )
        block = slot * blocks + (along >> shield.stride.bit_length() - 1)
        meaning = "The shield's rule at each reading. Rule 0 allows nothing."
        rule = self._set("rule", self._read("rule_of", rules.rule_of, block, meaning))
        first, last = (
            self._set(
                end,
                self._read(
                    f"{end}_start",
                    cells,
                    slot,
                    f"The {end} cell of each line at which a start is SAFE.",
                ),
            )
            for end, cells in zip(("first", "last"), np.moveaxis(shield.start, -1, 0), strict=True)
        )
        index = flat_index([rule, band], rules.substitute.shape)
        meaning = f"The mode that each rule gives for each band, or {KEEP} for the wanted one."
        other = self._set("other", self._read("substitutes", rules.substitute, index, meaning))
        is_kept = TRUSTED | ((first <= along) & (along <= last))
        self._set(SAFE, is_kept & rule.differs_from(0) & IN_RANGE)
        self._answer(other)
        return other

    def _outer_loop(self, j: int, is_unshielded: Node) -> None:
        """Move the ramp on, and once it has ended integrate the error.

        The ramp slows down as it nears zero. The current that charges the output is then gone by
        its end, and an output without a load does not overshoot. The trim would wind up while the
        answer is not the one that was wanted, so it then rests.
        """
        loop, trim = self._gains.outer_loop[j], self._keep(f"trim{j}")
        ramp = self._move_ramp(j, _as_shift(loop[FILTER_GAIN]))
        change = within(local(f"off{j}"), loop[MAX_MEAN_ERROR]) >> _as_shift(loop[INTEGRAL_GAIN])
        band = int(loop[DEAD_BAND])  # a power of two
        has_ended = (ramp + band >> band.bit_length()).equals(0)
        is_active = has_ended & FOLLOWS & is_unshielded
        self._set(trim, choice(is_active, within(trim - change, MAX_TRIM), trim))


def _as_shift(gain: int) -> int:
    """The right shift that multiplies by this gain, which is a power of two below 1."""
    return WORD_BITS + 1 - max(int(gain), 4).bit_length()
