"""The base of the kinds that serve the nominal plant and steer it to the cycle."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.codegen.generator import Claim
from lcmpc_explicit.codegen.library import Library
from lcmpc_explicit.controllers.check import (
    Checked,
    ProofCheck,
    RejectedProofError,
    correction,
    differing,
    passed,
)
from lcmpc_explicit.controllers.kind import Kind, Page, Standing, Trials
from lcmpc_explicit.controllers.law import Law, Status, Stepping
from lcmpc_explicit.controllers.nominal.compiled import CompiledLaw
from lcmpc_explicit.controllers.nominal.figures import (
    ProofFigures,
    feasible_starts,
    proof_rows,
    proven_figures,
)
from lcmpc_explicit.controllers.nominal.generator import NominalGenerator
from lcmpc_explicit.controllers.nominal.law import NominalLaw
from lcmpc_explicit.controllers.nominal.pictures import draw_differences, draw_proven, nominal_page
from lcmpc_explicit.controllers.nominal.routes import check_routes
from lcmpc_explicit.controllers.nominal.vectors import state_vectors
from lcmpc_explicit.controllers.nominal.verification import verify_against_exact
from lcmpc_explicit.controllers.nominal.warnings import design_warnings, shortfall, stored_advice
from lcmpc_explicit.controllers.site import Site
from lcmpc_explicit.controllers.verdict import Verification
from lcmpc_explicit.controllers.words import (
    ASSUMPTIONS,
    describe_distance,
    describe_excess,
    describe_terms,
)
from lcmpc_explicit.cycle.diagnosis import misses_reference
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem import Problem, sources_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Two estimates of a share from N draws differ by less than this over sqrt(N), which is 4 sigma.
_SAMPLING = 3.0
_COMPARED = 100_000  # random states at which exported C is held against the law


class NominalKind(Kind):
    """A subclass gives `load` and `generator`. One with a proof adds `figures` and `verdict`."""

    coverage_of = "feasible set, estimated from samples"
    claims_proof: ClassVar[bool] = True  # whether it can ever answer CERTIFIED

    @abstractmethod
    def load(self) -> NominalLaw:
        """Read the law from the table, or fit it."""

    @abstractmethod
    def generator(self) -> NominalGenerator: ...

    @property
    def figures(self) -> ProofFigures | None:
        """What was measured when the proof was made; None for a kind that stores no proof."""
        return None

    @cached_property
    def law(self) -> NominalLaw:
        if self.claims_proof and (fault := sources_of(self.problem).fault):
            raise InputError(f"no proof of {self.store.location} holds: {fault}")
        return self.load()

    def advice(self, figures: ProofFigures) -> str | None:
        """Why these figures are poor, and what to try; None if they are not."""
        return self.remedy(figures) if shortfall(self.name, figures) else None

    def remedy(self, figures: ProofFigures) -> str:
        """The same for figures that are known to be poor."""
        return stored_advice(self.store)

    def summary(self) -> dict[str, Any]:
        if (figures := self.figures) is None:
            return super().summary()
        return super().summary() | figures.to_dict() | {"advice": self.advice(figures)}

    def rows(self) -> list[tuple[str, str]]:
        return proof_rows(self.design, self.figures) if self.figures else []

    def warnings(self, figures: ProofFigures | None = None) -> list[str]:
        found, figures = design_warnings(self.store), figures or self.figures
        if figures and figures.rejected:
            found.append(
                f"The checker rejected the first proof of {self.name} ({figures.rejected}), so a "
                "weaker one that it passed was kept; please report this with the problem file."
            )
        if figures and (advice := self.advice(figures)):
            found.append(f"{shortfall(self.name, figures)}: {advice}.")
        return found

    def standing(self, figures: ProofFigures | None = None) -> Standing | None:
        """Only a kind that was fitted to a size is meant for firmware."""
        if not ((figures := figures or self.figures) and (size := figures.size)):
            return None
        cost = f" at {figures.cost_ratio:.2f} times exact MPC's cost" if figures.cost_ratio else ""
        words = (
            f"proven on {figures.coverage:.1%} of the feasible set{cost}, in {size.bytes:,} bytes"
        )
        is_poor = bool(shortfall(self.name, figures))
        is_near = not misses_reference(self.problem, self.design.cycle)
        loss = figures.performance.loss
        return Standing(figures.coverage, loss, size.bytes, size.max_bytes, words, is_poor, is_near)

    def check(self) -> Checked:
        if self.claims_proof and (fault := sources_of(self.problem).fault):
            raise RejectedProofError(ProofCheck(False, fault))
        if (stored := self.figures) is None:
            return Checked()
        proof, coverage = passed(self.verdict()), self.measure_coverage()
        fresh = proven_figures(proof)
        wrong, draws = differing(stored, fresh), len(self.site.shared(_starts)[0])
        if not abs(stored.coverage - coverage) <= _SAMPLING / math.sqrt(draws):
            wrong.append("coverage")
        figures = replace(stored, coverage=coverage, **fresh)
        return Checked(proof, figures, coverage, proof.excess, correction(self.name, wrong))

    def measure_coverage(self) -> float:
        """The share of the feasible set at which the law answers CERTIFIED."""
        status = self.law.first_answers(*self.site.shared(_starts))[1]
        return float((status == Status.CERTIFIED).mean())

    def verify(self, checked: Checked, trials: Trials, running: Stepping) -> Verification:
        assert isinstance(running, Law)
        return verify_against_exact(self, checked, trials, running)

    @property
    def deployed_as(self) -> str:
        return self.name if self.is_sized else "tree"

    def why_unproven(self, target: str) -> str | None:
        """The cause and the remedy, if no answer of an export for this target can be CERTIFIED."""
        return None

    def claim(self, checked: Checked, target: str) -> Claim:
        coverage, notes, warnings = checked.coverage, [], self.warnings(checked.figures)
        if reason := self.why_unproven(target):
            coverage = coverage and 0.0
            warnings.append(f"NOTHING IS PROVEN of this export, as {reason}.")
        terms = []
        if coverage:
            notes.append(f"Proven at the samples; {describe_excess(checked.excess)}.")
            notes += _pulse_notes(self.problem)
            notes += [_convergence_note(self.problem, checked.proof), ASSUMPTIONS]
            notes += _start_notes(self.problem)
            terms = describe_terms(self.problem, self.name, self.law.covered_noise())
        ending = ", estimated from samples" if coverage else ": NOTHING"
        headline = f"{coverage or 0:.2%} of the feasible set{ending}"
        cost_ratio = checked.figures.cost_ratio if checked.figures else None
        return Claim(coverage, cost_ratio, headline, notes, warnings, terms)

    def firmware(self, library: Library) -> CompiledLaw:
        return CompiledLaw(self.law, library)

    def examine(self, library: Library, trials: Trials) -> None:
        """Compare the C with the law in every cell, and close the loop through each route."""
        compiled, generator = self.firmware(library), self.generator()
        x, phase = state_vectors(self.law.grid, self.problem.period, _COMPARED)
        probes, phases = generator.probes()
        x, phase = np.vstack([x, probes.astype(np.float32)]).astype(float), np.append(phase, phases)
        ours, theirs = (np.array(law.first_answers(x, phase)) for law in (self.law, compiled))
        if len(wrong := np.flatnonzero((ours != theirs).any(axis=0))):
            where = f"phase {phase[wrong[0]]}, state {x[wrong[0]].tolist()}"
            library.faults.append(
                f"the C differs from the table at {len(wrong)} states, first at {where}"
            )
        if not library.faults:
            check_routes(compiled, generator.routes(compiled), trials)

    def page(self, result: Verification) -> Page:
        return nominal_page(self.law, result)

    def plot_proven(self) -> Figure:
        return draw_proven(self.law)

    def plot_differences(self) -> Figure:
        return draw_differences(self.law)


def _starts(site: Site) -> tuple[Floats, Ints]:
    return feasible_starts(site.solver)


def _start_notes(problem: Problem) -> list[str]:
    if problem.hardware.delay:
        return [
            "The share of the feasible set is for a start under the controller's own choice of "
            "mode. Near a limit, another mode in force can leave a first answer without a proof."
        ]
    if problem.hardware.measurement_error.any() or problem.hardware.adc:
        return [
            "At a first CERTIFIED answer the state may be past a limit by its reading's error. The "
            "proof then holds from the next sample on."
        ]
    return []


def _pulse_notes(problem: Problem) -> list[str]:
    if not problem.timer:
        return []
    if not problem.timer.dead_time:
        return ["The proof is of ideal pulses, because [timer] states no dead time."]
    return [
        f"The proof lets an input have either value for {problem.timer.dead_time:g} s after each "
        "of its edges. It counts the effect of that dead time as a disturbance."
    ]


def _convergence_note(problem: Problem, proof: ProofCheck | None) -> str:
    if proof is None:
        return "A CERTIFIED run converges to the cycle."
    if proof.distance and any(proof.distance):
        within = describe_distance(problem, proof.distance)
        return (
            f"Under the disturbance, a CERTIFIED run is within {within} of the cycle from step "
            f"{proof.max_steps:,} on."
        )
    return (
        f"A CERTIFIED run reaches the core around the cycle within {proof.max_steps:,} steps, and "
        "converges to the cycle."
    )
