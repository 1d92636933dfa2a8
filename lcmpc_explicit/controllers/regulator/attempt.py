"""One problem's regulator, built stage by stage. A trial of a remedy is built in the same way."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

from lcmpc_explicit.controllers.regulator.datasheet.experiments import Experiments
from lcmpc_explicit.controllers.regulator.design.operating import OperatingPoints
from lcmpc_explicit.controllers.regulator.forms import form_of
from lcmpc_explicit.controllers.regulator.law import RegulatorLaw
from lcmpc_explicit.controllers.regulator.shield.search import FoundShield, build_shield, checked
from lcmpc_explicit.controllers.regulator.stored import RegulatorFigures
from lcmpc_explicit.design import Design


class Attempt:
    """Each stage is built when it is first asked for. None of them depends on elapsed time."""

    def __init__(
        self, design: Design, max_bytes: int | None, jobs: int, say: Callable[[str], object] = str
    ) -> None:
        self.design, self.problem = design, design.problem
        self.max_bytes, self.jobs, self.say = max_bytes, jobs, say
        self.operating = OperatingPoints(self.problem)
        self.form = form_of(self.problem)(design, self.operating, max_bytes)

    @cached_property
    def unchecked(self) -> FoundShield:
        return build_shield(self.operating, self.form.layouts, self.form.period(self.design))

    @cached_property
    def proof(self) -> FoundShield:
        return checked(self.problem, self.unchecked)

    @cached_property
    def law(self) -> RegulatorLaw:
        return RegulatorLaw(self.design, self.form.tune(self.proof.shield, self.jobs, self.say))

    @cached_property
    def figures(self) -> RegulatorFigures:
        """The simulated ones come from the data sheet's own runs, so `verify` states the same."""
        worst = Experiments(self.law, self.law, 0).worst()
        return RegulatorFigures(
            coverage=self.proof.shield.coverage,
            excess=self.proof.excess,
            mean_error=worst.mean_error.tolist(),
            ripple=worst.ripple.tolist(),
            switching_frequency=float(worst.frequency),
            bytes=self.law.regulator.flash_bytes(),
            max_bytes=self.max_bytes,
            shield_warnings=[],
        )
