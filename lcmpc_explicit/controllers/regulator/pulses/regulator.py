"""The regulator that picks one of a timer's pulse patterns for each switching period."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from lcmpc_explicit.arrays import Ints
from lcmpc_explicit.controllers.regulator.form import Regulator
from lcmpc_explicit.controllers.regulator.pulses.bands import Rules, make_rules
from lcmpc_explicit.controllers.regulator.pulses.program import Lookups, PulseProgram
from lcmpc_explicit.controllers.regulator.pulses.stop import stopped_currents
from lcmpc_explicit.controllers.regulator.pulses.tables import PulseGains, PulseProblems
from lcmpc_explicit.controllers.regulator.sensing.channels import WORD_BITS
from lcmpc_explicit.controllers.regulator.shield.proof import Shield
from lcmpc_explicit.controllers.regulator.step.flash import WORD, code_bytes
from lcmpc_explicit.controllers.regulator.step.formats import OuterLoop, Timing, has_valid_regions
from lcmpc_explicit.controllers.regulator.step.program import MOST_SHORT_CELLS
from lcmpc_explicit.problem import Problem, patterns_of
from lcmpc_explicit.store.format import Array, Part


@dataclass(frozen=True, eq=False)
class PulseRegulator(Regulator):
    """Its table ``mode`` (c, *cells) has an entry for each region and each cell of the demands.

    With a diode, ``widest`` (c, cells) is a second table, by the demand of charge.
    """

    gains: PulseGains
    problems: PulseProblems
    widest: Ints

    @property
    def rules(self) -> Rules:
        patterns = patterns_of(self.problem)
        assert patterns is not None
        return make_rules(patterns, self.shield)

    @property
    def widens_upwards(self) -> bool:
        """Whether a higher mode drives the diode's current up more."""
        rise = self.problem.plant.b[0, :, stopped_currents(self.problem)].sum(axis=0)
        return bool(rise[-1] >= rise[0])

    def best_modes(self, value_of: Callable[[str], Ints]) -> Ints:
        axes, region, places = self.mode.ndim - 1, value_of("region"), self.gains.demand_places
        demands = np.transpose([value_of(f"demand{a}") for a in range(len(places))]) / 2**places
        best = np.zeros(len(region), np.int64)
        for one in np.unique(region):
            own = region == one
            inside = np.clip(demands[own, :axes], 0, self.mode.shape[1:])
            best[own] = self.problems.best_modes(one, inside)
            if self.widest.size:
                widest = self.problems.widest_modes(one, demands[own, axes], self.widest_of_all)
                best[own] = (np.minimum if self.widens_upwards else np.maximum)(best[own], widest)
        return best

    @property
    def widest_of_all(self) -> int:
        return (len(self.problem.plant.A) - 1) * self.widens_upwards

    @cached_property
    def program(self) -> PulseProgram:
        lookups = Lookups(self.mode, self.widest, self.widens_upwards, self.rules)
        return PulseProgram(self.problem, self.shield, self.gains, lookups)

    def flash_bytes(self) -> int:
        gains = [column for table in self.program.gains.values() for column in table]
        tables = sum(one.values.size * one.entry_bytes for one in self.program.tables.values())
        compare = self.problem.plant.u.size
        return code_bytes(self.problem, len(gains)) + WORD * sum(map(len, gains)) + tables + compare

    def hashed(self) -> tuple[Ints, ...]:
        return *self.gains, self.mode, self.widest, *self.rules

    def stored(self) -> Part:
        demands = (f"regulator-demand{a}" for a in range(self.mode.ndim - 1))
        arrays = {"mode": Array(self.mode, ["regulator-region", *demands])}
        if self.widest.size:
            arrays["widest"] = Array(self.widest, ["regulator-region", "regulator-charge"])
        parts = {"gains": self.gains._asdict(), "regions": self.problems._asdict()}
        return Part(
            arrays,
            {
                key: {name: one.tolist() for name, one in part.items()}
                for key, part in parts.items()
            },
        )

    @classmethod
    def read(
        cls,
        problem: Problem,
        shield: Shield,
        timing: Timing,
        about: Mapping[str, Any],
        read: Callable[[str], np.ndarray],
    ) -> Self:
        m = len(problem.plant.A)
        mode = read("regulator/mode")
        widest = (
            read("regulator/widest")
            if problem.unidirectional
            else mode[:, :0].reshape(len(mode), 0)
        )
        gains = _read_gains(problem, about["gains"], len(mode), mode.ndim - 1 + bool(widest.size))
        if not (
            len(mode) == len(widest) == gains.regions.prod()
            and all(np.isin(table, range(m)).all() for table in (mode, widest))
            and has_valid_regions(gains.regions, gains.nominal)
            and np.isin(gains.demand_places, range(WORD_BITS)).all()
            and max(shield.reading_grid.cells) <= MOST_SHORT_CELLS
        ):
            raise ValueError("its arrays do not fit together")
        problems = (np.array(about["regions"][name], float) for name in PulseProblems._fields)
        return cls(problem, shield, timing, mode, gains, PulseProblems(*problems), widest)


def _read_gains(
    problem: Problem, stored: Mapping[str, Any], regions: int, demands: int
) -> PulseGains:
    m, ny, n = problem.plant.C.shape
    k = len(problem.ranges)
    shapes = {
        "model": (m, n + ny, 1 + n + k + k * n),
        "model_shifts": (n + ny,),
        "estimator": (regions, k, n),
        "regions": (k,),
        "outer_loop": (ny, len(OuterLoop._fields)),
        "nominal": (k,),
        "demand": (regions, demands, 1 + n + k + ny),
        "demand_places": (demands,),
        "unsaturated": (demands, 2),
        "stop_model": (m, n, 1 + k),
        "stop_sides": (n,),
    }
    return PulseGains(
        *(np.array(stored[name], np.int64).reshape(shapes[name]) for name in PulseGains._fields)
    )
