"""From the search's results to proven controllers, each passed by the checker."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, replace
from functools import cache, cached_property

import joblib
import numpy as np

from lcmpc_explicit.controllers.grid.checker import ProofCheck, check_proof
from lcmpc_explicit.controllers.grid.evaluator import Evaluator, Performance
from lcmpc_explicit.controllers.grid.proof import UNPROVEN, Proof
from lcmpc_explicit.controllers.grid.refine import SearchResult
from lcmpc_explicit.controllers.nominal.figures import CheckedTree, ProofFigures, TreeSize
from lcmpc_explicit.controllers.tree.compress import ProvenGrid, compress, plain_tree
from lcmpc_explicit.controllers.tree.flash import tree_bytes
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.store.reader import Store


class Certifier:
    """Proves the controllers of one table.

    Should the checker reject a proof, the next best is kept and its figures say so under
    ``rejected``. The last resort claims nothing, so a build never ends without a table.
    """

    def __init__(
        self, design: Design, searched: SearchResult, evaluator: Callable[[], Evaluator], jobs: int
    ) -> None:
        self._design, self._searched = design, searched
        self._evaluator, self._jobs = evaluator, jobs

    @property
    def performance(self) -> Performance:
        """The performance of the ``certified`` controller."""
        return self._grid[0].performance

    def prove_grid(self) -> tuple[Proof, ProofFigures]:
        """The proof of the ``certified`` controller, and its figures."""
        return self._grid[0].proof, self._grid[1]

    def prove_tree(self, max_bytes: int | None) -> CheckedTree:
        """The ``tree`` controller, its proof and its figures."""
        design, (grid, _) = self._design, self._grid
        tree, proof, performance = compress(grid, self._evaluator(), max_bytes, self._jobs)
        check, rejected = check_proof(design, proof, self._jobs), None
        if not check.valid:  # the grid's own proof is valid, so a tree of just its answers is
            tree, proof, performance, rejected = (
                plain_tree(grid),
                grid.proof,
                grid.performance,
                check.message,
            )
            check = check_proof(design, proof, self._jobs)
        flash = tree_bytes(design, tree, proof.basin > 0, max_bytes)[0]
        size = TreeSize(len(tree.axis), tree.depth, flash, max_bytes)
        figures = self._figures(proof, performance, check, rejected)
        return CheckedTree(tree, proof, replace(figures, size=size))

    @cached_property
    def _grid(self) -> tuple[ProvenGrid, ProofFigures]:
        design, searched = self._design, self._searched
        with ThreadPoolExecutor(1) as beside:  # the prover's first game uses one core
            scoring = beside.submit(searched.score, design, 1)
            prover, score = (
                searched.prover(design, searched.grid, self._jobs, thorough=True),
                scoring.result(),
            )

        def proofs() -> Iterator[Proof]:
            yield (best := prover.prove(score))
            yield prover.prove_plainly(score)
            yield replace(best, rank=np.full_like(best.rank, UNPROVEN), basin=0.0)

        rejected = None
        for proof in proofs():
            if (check := check_proof(self._design, proof, self._jobs)).valid:
                break
            rejected = rejected or check.message
        performance = self._evaluator().measure(proof)
        return ProvenGrid(prover, score, proof, performance), self._figures(
            proof, performance, check, rejected
        )

    def _figures(
        self, proof: Proof, performance: Performance, check: ProofCheck, rejected: str | None
    ) -> ProofFigures:
        first, cell = self._searched.first, self._searched.grid.cells_in(proof.grid)
        feasible, proven = first >= 0, (proof.rank >= 0)[:, cell]
        return ProofFigures(
            **asdict(performance),
            basin=proof.basin,
            feasible_cells=int(feasible.sum()),
            changed_cells=int((feasible & (proof.mode[:, cell] != first)).sum()),
            extended_cells=int((proven & ~feasible).sum()),
            max_steps=check.max_steps or 0,
            distance=list(check.distance or ()),
            excess=check.excess,
            rejected=rejected,
        )


def stored_certifier(store: Store) -> Certifier:
    """A certifier for the search results of a finished table."""
    design, p = store.design, store.shape[0]
    first = np.ascontiguousarray(store.read("modes")[..., 0]).reshape(p, -1)
    searched = SearchResult(store.grid, first, store.read("cost").reshape(p, -1))
    return Certifier(
        design, searched, cache(lambda: Evaluator(design, Solver(design))), joblib.cpu_count()
    )
