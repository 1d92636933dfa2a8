"""The regulator that picks one of a timer's pulse patterns for each switching period."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.codegen.flash import index_bytes
from lcmpc_explicit.controllers.regulator.form import Regulator
from lcmpc_explicit.controllers.regulator.pulses.bands import Rules, make_rules
from lcmpc_explicit.controllers.regulator.pulses.program import PulseProgram
from lcmpc_explicit.controllers.regulator.pulses.step import PulseStepper
from lcmpc_explicit.controllers.regulator.pulses.stop import stopped_currents
from lcmpc_explicit.controllers.regulator.pulses.tables import PulseGains, PulseProblems
from lcmpc_explicit.controllers.regulator.sensing.channels import WORD_BITS
from lcmpc_explicit.controllers.regulator.sensing.reader import Reader
from lcmpc_explicit.controllers.regulator.shield.proof import Shield
from lcmpc_explicit.controllers.regulator.step.cycles import step_cycles
from lcmpc_explicit.controllers.regulator.step.flash import WORD, code_bytes
from lcmpc_explicit.controllers.regulator.step.formats import OuterLoop, Timing, has_valid_regions
from lcmpc_explicit.controllers.regulator.step.stages import Language
from lcmpc_explicit.controllers.regulator.step.stepper import Stepper
from lcmpc_explicit.problem import Problem, patterns_of
from lcmpc_explicit.store.format import Array, Part

#: The clocks that the Verilog takes besides its stages: to take the counts, and to answer.
_PIPELINE = 2
#: A state times the cells along an axis must fit in a signed word, so they are at most this.
MOST_CELLS = 2**15


@dataclass(frozen=True, eq=False)
class PulseRegulator(Regulator):
    """Its table ``mode`` (c, *cells) has an entry for each region and each cell of the demands.

    With a diode, ``widest`` (c, cells) is a second table, by the demand of charge.
    """

    form = "pulses"

    problem: Problem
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

    def best_modes(self, region: Ints, demands: Floats) -> Ints:
        """The optimal modes (M,) for these ``demands`` (M, demands), in cells."""
        axes = self.mode.ndim - 1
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

    def stepper(self, problem: Problem) -> Stepper:
        return PulseStepper(problem, self)

    def program(self, language: Language) -> PulseProgram:
        scaling = Reader(self.problem, self.shield.scaling).scaling
        return PulseProgram(self, scaling, self.problem.hardware.delay, language)

    def context(self, stepper: Stepper, language: Language) -> dict[str, Any]:
        program = self.program(language)
        bits = {name: 8 * index_bytes(table.max()) for name, table in program.tables.items()}
        return {"program": program, "bits": bits, "latency": len(program.stages) + _PIPELINE}

    def flash_bytes(self, problem: Problem) -> int:
        program = self.program("c")
        gains = [*program.by_region, *program.by_mode]
        tables = sum(table.size * index_bytes(table.max()) for table in program.tables.values())
        compare = problem.plant.u.size
        return code_bytes(problem, len(gains)) + WORD * sum(map(len, gains)) + tables + compare

    def cycles(self, stepper: Stepper) -> int:
        return step_cycles(self.problem, self.program("c").stages)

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
            and max(shield.reading_grid.cells) <= MOST_CELLS
        ):
            raise ValueError("its arrays do not fit together")
        problems = (np.array(about["regions"][name], float) for name in PulseProblems._fields)
        return cls(shield, timing, mode, problem, gains, PulseProblems(*problems), widest)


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
