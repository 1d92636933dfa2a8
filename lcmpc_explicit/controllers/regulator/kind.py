"""The kind ``regulator``: built for every problem with ranges or tolerances."""

from __future__ import annotations

from dataclasses import asdict, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from lcmpc_explicit.codegen.generator import Claim
from lcmpc_explicit.codegen.library import Library
from lcmpc_explicit.controllers.check import Checked, ProofCheck, correction, differing, passed
from lcmpc_explicit.controllers.kind import Kind, Page, Standing, Trials
from lcmpc_explicit.controllers.law import Stepping
from lcmpc_explicit.controllers.regulator.build import build_regulator
from lcmpc_explicit.controllers.regulator.datasheet.verification import verify_regulator
from lcmpc_explicit.controllers.regulator.datasheet.warnings import poor_figures, regulator_warnings
from lcmpc_explicit.controllers.regulator.datasheet.words import (
    describe_family,
    describe_jumps,
    describe_when,
    regulator_rows,
)
from lcmpc_explicit.controllers.regulator.law import RegulatorController, RegulatorLaw
from lcmpc_explicit.controllers.regulator.sensing.channels import reading_adc, top_counts
from lcmpc_explicit.controllers.regulator.shield.causes import judge_rest
from lcmpc_explicit.controllers.regulator.shield.checker import check_shield
from lcmpc_explicit.controllers.regulator.step.compiled import CompiledRegulator
from lcmpc_explicit.controllers.regulator.step.generator import RegulatorGenerator
from lcmpc_explicit.controllers.regulator.stored import (
    CheckedRegulator,
    RegulatorFigures,
    read_figures,
    read_regulator,
    regulator_part,
)
from lcmpc_explicit.controllers.site import Site
from lcmpc_explicit.controllers.verdict import Verification
from lcmpc_explicit.controllers.words import ASSUMPTIONS, describe_terms
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem import is_regulated
from lcmpc_explicit.store.format import Part

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HOLDS_STILL = (
    "This regulator's proof holds only if the conditions hold still through each sample, and a "
    "real supply or load does not wait for one; build the table again for a proof that lets them "
    "jump at any instant."
)


class RegulatorKind(Kind):
    """The regulator, whose proof is Theorem 5 in docs/guarantees.md."""

    name = "regulator"
    coverage_of = "box"
    is_built = True
    is_sized = True
    covers_ranges = True
    # It does not use the searched grid. Building it first reveals a hopeless problem early.
    needs_search = False

    @classmethod
    def build(cls, site: Site) -> Part | None:
        if not is_regulated(site.design.problem):
            return None
        with site.timed("regulator"):
            checked = build_regulator(site.design, site.max_bytes, site.jobs, site.progress)
        return regulator_part(checked)

    @cached_property
    def _stored_figures(self) -> RegulatorFigures:
        if not self.is_stored:
            remedy = (
                "build it again without --no-certify"
                if is_regulated(self.problem)
                else "add [ranges] or [tolerances] to the problem, and build it again"
            )
            raise InputError(f"{self.store.location} has no regulator; {remedy}")
        return read_figures(self.store.attributes[self.name])

    @cached_property
    def _fitted(self) -> CheckedRegulator | None:
        """A new regulator that fits the flash budget, or None if the stored one already does."""
        if self._stored_figures.bytes <= (self.max_bytes or np.inf):
            return None
        return build_regulator(self.design, self.max_bytes, self.site.jobs, self.site.progress)

    @property
    def figures(self) -> RegulatorFigures:
        return self._fitted.figures if self._fitted else self._stored_figures

    @cached_property
    def law(self) -> RegulatorLaw:
        if self._fitted:
            return RegulatorLaw(self.design, self._fitted.regulator)
        with self.store.reading("the regulator"):
            stored = read_regulator(self.problem, self.store.attributes[self.name], self.store.read)
        return RegulatorLaw(self.design, stored)

    def summary(self) -> dict[str, Any]:
        return asdict(self.figures) | {"rest": judge_rest(self.law)._asdict()}

    def rows(self) -> list[tuple[str, str]]:
        return regulator_rows(self.problem, self.figures, judge_rest(self.law).verdict)

    def warnings(self, figures: RegulatorFigures | None = None) -> list[str]:
        return regulator_warnings(self.store, figures or self.figures)

    def standing(self, figures: RegulatorFigures | None = None) -> Standing:
        figures = figures or self.figures
        words = f"SAFE on {figures.coverage:.1%} of the box, in {figures.bytes:,} bytes"
        loss = 1 - figures.coverage
        is_poor = bool(self.warnings(figures))
        poor = poor_figures(self.problem, figures)
        is_near = not any(one.fails and one.key == "max_error" for one in poor)
        return Standing(
            figures.coverage, loss, figures.bytes, figures.max_bytes, words, is_poor, is_near
        )

    def controller(self) -> RegulatorController:
        return RegulatorController(self.law)

    def verdict(self) -> ProofCheck:
        return check_shield(self.problem, self.law.regulator.shield)

    def check(self) -> Checked:
        proof = passed(self.verdict())
        regulator = self.law.regulator
        fresh: dict[str, Any] = {"coverage": regulator.shield.coverage, "excess": proof.excess}
        figures = replace(self.figures, bytes=regulator.flash_bytes(), **fresh)
        warnings = correction(self.name, differing(self.figures, fresh))
        if proof.jumps_within_samples is False:
            warnings.append(_HOLDS_STILL)
        return Checked(proof, figures, figures.coverage, proof.excess, warnings)

    def verify(self, checked: Checked, trials: Trials, running: Stepping) -> Verification:
        return verify_regulator(self.store, self.law, checked, trials, running)

    def claim(self, checked: Checked, target: str) -> Claim:
        coverage = checked.coverage
        proof = checked.proof
        notes, terms = [], []
        if coverage and proof:
            when = describe_when(self.problem, proof)
            notes = [
                f"Proven for {describe_family(self.problem)}, {when}.",
                f"{describe_jumps(proof)} Only the constraints are proven; how well the output is "
                "regulated is simulated.",
                ASSUMPTIONS,
            ]
            terms = describe_terms(self.problem, self.name, self.law.covered_noise())
            if self.problem.hardware.delay:
                notes.append(
                    "The share of the box counts a start that is SAFE under some mode in force."
                )
        headline = f"SAFE on {coverage:.1%} of the box{'' if coverage else ': NOTHING'}"
        return Claim(coverage, None, headline, notes, self.warnings(checked.figures), terms)

    def generator(self) -> RegulatorGenerator:
        return RegulatorGenerator(self.law)

    def firmware(self, library: Library) -> CompiledRegulator:
        return CompiledRegulator(self.law, library)

    def examine(self, library: Library, trials: Trials) -> None:
        adc = reading_adc(self.problem)
        scale = np.column_stack([adc.gain, adc.offset, top_counts(self.problem)])
        library.check_constants(self.problem.plant.u, scale)

    def page(self, result: Verification) -> Page:
        from lcmpc_explicit.controllers.regulator.datasheet.pictures import regulator_page

        return regulator_page(self.law, result)

    def plot_proven(self) -> Figure:
        from lcmpc_explicit.controllers.regulator.datasheet.pictures import draw_safe

        return draw_safe(self.law)

    def plot_differences(self) -> Figure:
        raise InputError(
            'controller: a regulator solves another problem; give controller="certified"'
        )
