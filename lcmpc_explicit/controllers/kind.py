"""What a kind of controller provides.

Building, storing, checking, simulating, verifying, exporting and reporting know a kind only through
this class. To add one, subclass it (or `NominalKind`) and name it in `controllers.KINDS`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

from lcmpc_explicit.codegen.generator import Claim, Generator
from lcmpc_explicit.codegen.library import Library
from lcmpc_explicit.codegen.timing import Timing
from lcmpc_explicit.controllers.check import Checked, ProofCheck
from lcmpc_explicit.controllers.controller import Controller
from lcmpc_explicit.controllers.law import Law, Stepping
from lcmpc_explicit.controllers.pictures import Picture
from lcmpc_explicit.controllers.site import Site
from lcmpc_explicit.controllers.verdict import Verification, findings
from lcmpc_explicit.controllers.words import assumptions
from lcmpc_explicit.design import Design
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.store.format import Part
from lcmpc_explicit.store.reader import Store

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Standing(NamedTuple):
    """How a controller for firmware compares with others."""

    coverage: float
    loss: float  # in the unit of `Performance.loss`; less is better
    flash: int
    budget: int | None  # the flash that it was fitted to, if the user gave one
    words: str  # the same figures, for a sentence
    is_poor: bool  # whether they get a warning
    is_near: bool  # whether the outputs come near enough to their references for `verify`


class Trials(NamedTuple):
    """How much a verification tries; `verify_table` explains each number."""

    samples: int
    runs: int
    steps: int | None
    seed: int


class Page(NamedTuple):
    """A kind's share of the report."""

    statement: str  # in HTML: what is proven
    meanings: Mapping[str, str]  # an explanation for each label in the verification's findings
    pictures: list[Picture]


class Kind(ABC):
    """One controller of one table. With ``max_bytes``, it is the best that fits in that flash."""

    name: ClassVar[str]
    is_built: ClassVar[bool] = False  # whether a build may store something under its name
    is_sized: ClassVar[bool] = False  # whether it takes a flash budget
    needs_search: ClassVar[bool] = True  # if not, it is built before the grid is searched
    covers_ranges: ClassVar[bool] = False  # whether it serves ranges and tolerances
    coverage_of: ClassVar[str]  # what its coverage is a share of

    def __init__(self, store: Store, site: Site, max_bytes: int | None = None) -> None:
        self.store, self.site, self.max_bytes = store, site, max_bytes
        self.design, self.problem = store.design, store.design.problem

    # Building.

    @classmethod
    def build(cls, site: Site) -> Part | None:
        """What to store of this kind, if the problem calls for it."""
        return None

    @classmethod
    def prepare(cls) -> None:
        """Import what `build` will need. This runs on a thread of its own, beside the search."""

    @classmethod
    def diagnose(cls, site: Site) -> str | None:
        """Once all kinds are built: the cause of a poor result, and a remedy."""
        return None

    @classmethod
    def compile_kernels(cls, design: Design) -> None:
        """Run the kernels of `build` on a tiny input, so that numba's cache then holds them."""

    # What is stored.

    @property
    def is_stored(self) -> bool:
        return self.name in self.store.attributes

    def summary(self) -> dict[str, Any]:
        """Its entry in ``lcmpc info --json``."""
        return dict(self.store.attributes[self.name])

    def rows(self) -> list[tuple[str, str]]:
        """Its lines in ``lcmpc info``."""
        return []

    @abstractmethod
    def warnings(self, figures: Any = None) -> list[str]:
        """What is poor about it, by these figures or else by the stored ones."""

    def standing(self, figures: Any = None) -> Standing | None:
        """None for a kind that is not meant for firmware."""
        return None

    # Running.

    @property
    @abstractmethod
    def law(self) -> Law:
        """The control law. It is read, or fitted, when it is first needed."""

    def controller(self) -> Controller:
        """A new controller for a user's own loop."""
        return Controller(self.law)

    # Checking and verifying.

    def verdict(self) -> ProofCheck:
        """The checker's verdict on the very answers that the law gives."""
        raise InputError(
            f"controller: {self.name!r} has no stored proof; use certified, tree or block"
        )

    @abstractmethod
    def check(self) -> Checked:
        """Work out what is proven. Raises a `RejectedProofError` if the checker objects."""

    @abstractmethod
    def verify(self, checked: Checked, trials: Trials, running: Stepping) -> Verification:
        """Try the law, or its firmware, in closed loop."""

    def with_timing(self, result: Verification) -> Verification:
        """Add to a verification what it asks of the hardware.

        That is what a proof assumes and, if the clock is known, that the C's step fits in a sample.
        """
        if result.coverage:
            assumed = assumptions(self.problem, self.name)
            result = replace(result, _findings=[*findings(result), assumed])
        if not self.problem.hardware.clock:
            return result
        failures, warnings = self.timing.failures(), self.timing.warnings()
        return replace(
            result, failures=result.failures + failures, warnings=result.warnings + warnings
        )

    # Exporting.

    @cached_property
    def timing(self) -> Timing:
        """The time that the step of its C takes."""
        return self.generator().timing

    @property
    def deployed_as(self) -> str:
        """The kind whose size and timing the report gives."""
        return self.name

    @abstractmethod
    def claim(self, checked: Checked, target: str) -> Claim:
        """What an export for this target may say of itself."""

    @abstractmethod
    def generator(self) -> Generator:
        """The writer of its C and its Verilog."""

    @abstractmethod
    def firmware(self, library: Library) -> Stepping:
        """The exported C in the place of the law. It adds the faults it meets to the library's."""

    def examine(self, library: Library, trials: Trials) -> None:
        """Test what a closed loop through `firmware` does not, and add to the library's faults."""

    # Reporting.

    @abstractmethod
    def page(self, result: Verification) -> Page:
        """Its share of the report on this verification."""

    @abstractmethod
    def plot_proven(self) -> Figure:
        """A map of where it is proven."""

    @abstractmethod
    def plot_differences(self) -> Figure:
        """A map of where its mode is not exact MPC's."""
