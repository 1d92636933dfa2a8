"""What a regulator is made of. docs/regulator.md explains each part.

It has two forms. The one in switching/ holds each switch on or off for a whole sample, and the one
in pulses/ picks a pulse pattern for a timer. Both sit behind a shield of the same kind.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from lcmpc_explicit.arrays import Ints
from lcmpc_explicit.controllers.regulator.shield.proof import Shield
from lcmpc_explicit.controllers.regulator.step.formats import Timing
from lcmpc_explicit.controllers.regulator.step.stages import Language
from lcmpc_explicit.controllers.regulator.step.stepper import Stepper
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.store.format import Part


@dataclass(frozen=True, eq=False)
class Regulator(ABC):
    """A whole regulator. Its table ``mode`` holds the MPC's optimum at the centre of each cell."""

    #: Its templates of C and of Verilog have this name.
    form: ClassVar[str]

    shield: Shield
    timing: Timing
    mode: Ints

    @abstractmethod
    def stepper(self, problem: Problem) -> Stepper:
        """Its step in Python."""

    @abstractmethod
    def context(self, stepper: Stepper, language: Language) -> dict[str, Any]:
        """What its own template needs. That includes ``program``, which has its `Stages`."""

    @abstractmethod
    def flash_bytes(self, problem: Problem) -> int:
        """An upper bound on the flash that its C takes."""

    @abstractmethod
    def cycles(self, stepper: Stepper) -> int:
        """An upper bound on the cycles of its C's step."""

    @abstractmethod
    def hashed(self) -> tuple[Ints, ...]:
        """The arrays that decide its answers, apart from the shield's."""

    @abstractmethod
    def stored(self) -> Part:
        """What a table stores of it, apart from the shield and the timing."""

    @classmethod
    @abstractmethod
    def read(
        cls,
        problem: Problem,
        shield: Shield,
        timing: Timing,
        about: Mapping[str, Any],
        read: Callable[[str], np.ndarray],
    ) -> Self:
        """Restore it from the attributes ``about`` and the arrays that ``read`` gives.

        Raises a ValueError unless every index that a step can form stays within its array.
        """
