"""What each form of the regulator provides. docs/regulator.md explains the parts.

The form in switching/ holds each switch on or off for a whole sample, and the one in pulses/ picks
a pulse pattern for a timer. forms.py chooses between them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from lcmpc_explicit.arrays import Ints
from lcmpc_explicit.controllers.regulator.design.operating import OperatingPoints
from lcmpc_explicit.controllers.regulator.shield.proof import Shield
from lcmpc_explicit.controllers.regulator.shield.search import Layout
from lcmpc_explicit.controllers.regulator.step.formats import Timing
from lcmpc_explicit.controllers.regulator.step.program import Program
from lcmpc_explicit.design import Design
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.store.format import Part


@dataclass(frozen=True, eq=False)
class Regulator(ABC):
    """A whole regulator. Its table ``mode`` holds the MPC's optimum at the centre of each cell."""

    problem: Problem
    shield: Shield
    timing: Timing
    mode: Ints

    @cached_property
    @abstractmethod
    def program(self) -> Program:
        """Its step."""

    @abstractmethod
    def best_modes(self, value_of: Callable[[str], Ints]) -> Ints:
        """The MPC's optimum (M,) solved online, from the step's variables before its lookup."""

    @abstractmethod
    def flash_bytes(self) -> int:
        """An upper bound on the flash that its C takes."""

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


class Form(ABC):
    """The search for one design's regulator. It shares a ``budget`` of flash among the parts."""

    regulator: ClassVar[type[Regulator]]
    #: For two states, the work of a proof and of the tuning, as an `Advisor` counts it. Each
    #: further state multiplies that by the second number.
    proof_work: ClassVar[tuple[float, int]]
    tuning_work: ClassVar[tuple[float, int]]

    budget: int
    layouts: list[Layout]  # of the shield, to be tried in turn

    @abstractmethod
    def __init__(
        self, design: Design, operating: OperatingPoints, max_bytes: int | None
    ) -> None: ...

    @staticmethod
    @abstractmethod
    def period(design: Design) -> float:
        """The shortest switching period that it aims at, in samples."""

    @abstractmethod
    def tune(self, shield: Shield, jobs: int, say: Callable[[str], object]) -> Regulator:
        """The best regulator that is found behind this shield."""
