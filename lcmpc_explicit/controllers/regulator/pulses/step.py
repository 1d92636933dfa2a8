"""Run the `PulseProgram` in NumPy, for many runs at once."""

from __future__ import annotations

from collections.abc import Sequence
from types import CodeType
from typing import TYPE_CHECKING, Any

import numpy as np

from lcmpc_explicit.arrays import Ints
from lcmpc_explicit.controllers.law import Status
from lcmpc_explicit.controllers.regulator.pulses.program import PulseProgram
from lcmpc_explicit.controllers.regulator.sensing.channels import WORD_BITS
from lcmpc_explicit.controllers.regulator.sensing.reader import Reader
from lcmpc_explicit.controllers.regulator.step.stages import Stage
from lcmpc_explicit.controllers.regulator.step.stepper import Stepper
from lcmpc_explicit.problem import Problem

if TYPE_CHECKING:
    from lcmpc_explicit.controllers.regulator.pulses.regulator import PulseRegulator

#: A run's memory holds the last status and the last answer, and then the program's kept variables.
_STATUS, _LAST, _HEAD = range(3)
_FUNCTIONS = {
    "high": lambda total: total >> WORD_BITS,
    "clamp": lambda value, least, most: np.minimum(np.maximum(value, least), most),
    "where": np.where,
}


class PulseStepper(Stepper):
    """The step of a regulator with a timer. `Reader` stands in for the program's first stages."""

    def __init__(self, problem: Problem, regulator: PulseRegulator) -> None:
        self._regulator = regulator
        self._delay = problem.hardware.delay
        scaling = Reader(problem, regulator.shield.scaling).scaling
        program = PulseProgram(regulator, scaling, self._delay, "numpy")
        self._kept = list(program.kept)
        blank = np.array([Status.INVALID, 0, *program.kept.values()], np.int64)
        super().__init__(problem, regulator.shield, blank, _HEAD + self._kept.index("region") + 1)
        n = len(problem.lower)
        #: The variable that each column of a `Reader`'s shares is given to.
        self._inputs = {i: f"x{i}" for i in range(n)} | {
            n + c: f"condition{c}" for c in np.flatnonzero(scaling.times[n:].any(axis=1))
        }
        self._choose, self._finish = _compile(program.choose), _compile(program.finish)
        self._constants = _FUNCTIONS | {
            "region_gains": np.reshape(program.by_region, (-1, len(regulator.mode))),
            "mode_gains": np.reshape(program.by_mode, (-1, len(problem.plant.A))),
            **{name: table.astype(np.int64) for name, table in program.tables.items()},
        }

    def step_shares(
        self, shares: Ints, applied: Ints, memory: Ints, wanted: Ints | None = None
    ) -> tuple[Ints, Ints]:
        values, refusal = self._run_to_wanted(shares, applied, memory)
        if wanted is not None:
            values["wanted"] = wanted
        exec(self._finish, values)
        status = np.where(values["safe"], Status.SAFE, Status.UNCERTIFIED)
        after = np.empty_like(memory)
        for column, value in enumerate(
            [status, values["answer"], *(values[name] for name in self._kept)]
        ):
            after[:, column] = value
        np.copyto(memory, after, where=refusal[:, None] == 0)
        np.copyto(memory[:, _STATUS], refusal, where=refusal > 0)
        return np.where(refusal > 0, -1, values["answer"]), memory[:, _STATUS].copy()

    def best_modes(self, shares: Ints, applied: Ints, memory: Ints) -> Ints:
        values = self._run_to_wanted(shares, applied, memory)[0]
        places = self._regulator.gains.demand_places
        demands = [np.broadcast_to(values[f"demand{a}"], len(shares)) for a in range(len(places))]
        region = np.broadcast_to(values["region"], len(shares))
        return self._regulator.best_modes(region, np.transpose(demands) / 2**places)

    def _run_to_wanted(
        self, shares: Ints, applied: Ints, memory: Ints
    ) -> tuple[dict[str, Any], Ints]:
        """The program's variables, and the status of each run that is refused, or else 0."""
        is_mode = (applied >= 0) & (applied < len(self.problem.plant.A))
        refusal = np.maximum(-shares[:, 0], Status.INVALID * self._delay * ~is_mode).clip(0)
        status = memory[:, _STATUS]
        values: dict[str, Any] = dict(self._constants)
        values.update(zip(self._kept, memory[:, _HEAD:].T, strict=True))
        values.update({name: np.maximum(shares[:, j], 0) for j, name in self._inputs.items()})
        values.update(
            in_range=shares[:, -1] > 0,
            applied=applied * is_mode,
            running=(status == Status.SAFE) | (status == Status.UNCERTIFIED),
            trusted=(status == Status.SAFE) & ((memory[:, _LAST] == applied) | (not self._delay)),
            by_region=values["region_gains"][:, values["region"]],
        )
        exec(self._choose, values)
        return values, refusal


def _compile(stages: Sequence[Stage]) -> CodeType:
    """The text holds only our own names, and whole numbers from the regulator's arrays."""
    lines = [f"{name} = {value}" for stage in stages for name, value in stage.items()]
    return compile("\n".join(lines), "<the regulator's step>", "exec")
