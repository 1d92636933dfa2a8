"""From the search's results to a proven grid that the checker has passed."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, replace
from functools import cached_property

import numpy as np

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.controllers.check import ProofCheck
from lcmpc_explicit.controllers.grid.checker import check_proof
from lcmpc_explicit.controllers.grid.evaluator import Evaluator, evaluator_of
from lcmpc_explicit.controllers.grid.proof import UNPROVEN, Proof
from lcmpc_explicit.controllers.grid.prover import Prover
from lcmpc_explicit.controllers.grid.refine import SearchResult
from lcmpc_explicit.controllers.nominal.figures import Performance, ProofFigures, proven_figures
from lcmpc_explicit.controllers.site import Site
from lcmpc_explicit.design import Design
from lcmpc_explicit.problem.views import box_grid


@dataclass(frozen=True)
class ProvenGrid:
    """One grid's prover, its modes' scores (p, cells, m), and the proof that they gave."""

    prover: Prover
    score: Floats
    proof: Proof
    performance: Performance


class Certifier:
    """Proves the searched grid of one table.

    Should the checker reject a proof, the next best is kept and its figures say so under
    ``rejected``. The last resort claims nothing, so a build never ends without a table.
    """

    def __init__(
        self, design: Design, searched: SearchResult, evaluator: Callable[[], Evaluator], jobs: int
    ) -> None:
        self._design, self._searched = design, searched
        self.evaluator, self._jobs = evaluator, jobs

    @cached_property
    def grid(self) -> tuple[ProvenGrid, ProofFigures]:
        """The proof of the ``certified`` controller, and its figures."""
        design, searched = self._design, self._searched
        with ThreadPoolExecutor(1) as beside:  # the prover's first game uses one core
            scoring = beside.submit(searched.score, design, 1)
            prover = searched.prover(design, searched.grid, self._jobs, thorough=True)
            score = scoring.result()

        def proofs() -> Iterator[Proof]:
            yield (best := prover.prove(score))
            yield prover.prove_plainly(score)
            yield replace(best, rank=np.full_like(best.rank, UNPROVEN), basin=0.0)

        rejected = None
        for proof in proofs():
            if (check := check_proof(self._design, proof, self._jobs)).valid:
                break
            rejected = rejected or check.message
        performance = self.evaluator().measure(proof)
        figures = self.figures(proof, performance, check, rejected)
        return ProvenGrid(prover, score, proof, performance), figures

    def figures(
        self, proof: Proof, performance: Performance, check: ProofCheck, rejected: str | None
    ) -> ProofFigures:
        """The figures of a proof on this grid, or on a coarser one."""
        first, cell = self._searched.first, self._searched.grid.cells_in(proof.grid)
        feasible, proven = first >= 0, (proof.rank >= 0)[:, cell]
        return ProofFigures(
            **asdict(performance),
            basin=proof.basin,
            feasible_cells=int(feasible.sum()),
            changed_cells=int((feasible & (proof.mode[:, cell] != first)).sum()),
            extended_cells=int((proven & ~feasible).sum()),
            **proven_figures(check),
            rejected=rejected,
        )


def searched_of(site: Site) -> SearchResult:
    """The search's results, which the kinds of one build share."""
    return SearchResult(site.grid, *site.search_results())


def certifier_of(site: Site) -> Certifier:
    """Exact MPC's runs use one core, and so does much of the proof, so they go side by side."""

    def ready_evaluator() -> Evaluator:
        evaluator = site.shared(evaluator_of)
        evaluator.run_ahead()
        return evaluator

    beside = ThreadPoolExecutor(1)
    evaluator = beside.submit(ready_evaluator)
    beside.shutdown(wait=False)
    return Certifier(site.design, site.shared(searched_of), evaluator.result, site.jobs)


def prove_one_cell(design: Design) -> tuple[Prover, Proof]:
    """Prove a grid of a single cell, which compiles the prover's kernels."""
    problem = design.problem
    feasible = np.ones((problem.period, 1), bool)
    prover = Prover(design, box_grid(problem), feasible, 1, thorough=False)
    score = np.zeros((problem.period, 1, len(problem.plant.A)), np.float32)
    return prover, prover.prove_plainly(score)
