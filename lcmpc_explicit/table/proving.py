"""From the search's results to proven controllers, each passed by the checker."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.certify.checker import check_proof
from lcmpc_explicit.certify.costs import score_modes
from lcmpc_explicit.certify.proof import Proof
from lcmpc_explicit.certify.prover import Prover
from lcmpc_explicit.certify.yardstick import Merit, Yardstick
from lcmpc_explicit.design import Design
from lcmpc_explicit.errors import NoSolutionError
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.table.compress import compress
from lcmpc_explicit.table.tree import Tree


class Certifier:
    """Proves the controllers of one table, given its ``first`` modes and ``cost`` (p, cells)."""

    def __init__(
        self, design: Design, grid: Grid, first: Ints, cost: Floats, solver: Solver, jobs: int
    ) -> None:
        self._design, self._grid, self._first, self._jobs = design, grid, first, jobs
        self._score, self._feasible = score_modes(solver.model, grid, first, cost), first >= 0
        self._yardstick = Yardstick(solver)
        self._goal = Merit(coverage=1.0, cost_ratio=1.0)

    def prove_grid(self) -> tuple[Proof, dict[str, Any]]:
        """The proof of the ``certified`` controller, and its figures."""
        prover = Prover(self._design, self._grid, self._score, self._feasible, self._jobs)
        proof = prover.prove(self._score)
        del prover
        self._goal = self._yardstick.measure(proof)
        return proof, self._figures(proof, self._goal)

    def prove_tree(self, max_bytes: int | None) -> tuple[Tree, Proof, dict[str, Any]]:
        """The ``tree`` controller, its proof and its figures."""
        data = (self._design, self._grid, self._score, self._feasible, self._yardstick)
        best = compress(*data, self._goal, max_bytes, self._jobs)
        size = {"nodes": len(best.tree.axis), "depth": best.tree.depth, "bytes": best.flash_bytes}
        return best.tree, best.proof, self._figures(best.proof, best.merit) | size

    def _figures(self, proof: Proof, merit: Merit) -> dict[str, Any]:
        check = check_proof(self._design, proof)
        if not check.valid:
            raise NoSolutionError(
                f"the checker rejected the new proof, so it was not kept ({check.message})"
                "; report this with the problem file, and build with --no-certify meanwhile"
            )
        # The proof's cell at the centre of each of the table's cells.
        sides = zip(self._grid.cells, proof.grid.cells, strict=True)
        index = np.ix_(*[(2 * np.arange(many) + 1) * few // (2 * many) for many, few in sides])
        cell = np.ravel_multi_index(index, proof.grid.cells).ravel()
        proven = (proof.rank >= 0)[:, cell]
        return asdict(merit) | {
            "feasible_cells": int(self._feasible.sum()),
            "changed_cells": int((self._feasible & (proof.mode[:, cell] != self._first)).sum()),
            "extended_cells": int((proven & ~self._feasible).sum()),
            "max_steps": check.max_steps,
            "distance": list(check.distance or ()),
        }
