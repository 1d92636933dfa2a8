"""Build and open tables."""

from __future__ import annotations

import os
import time
from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import joblib
from numpy.typing import ArrayLike

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.build.plan import block_seconds, make_plan, refined
from lcmpc_explicit.build.steps import write_table
from lcmpc_explicit.controllers.block.search import stored_blocks
from lcmpc_explicit.controllers.catalog import Catalog
from lcmpc_explicit.controllers.controller import Controller
from lcmpc_explicit.controllers.describe import describe, summarize
from lcmpc_explicit.controllers.grid.checker import ProofCheck
from lcmpc_explicit.controllers.grid.evaluator import Evaluator
from lcmpc_explicit.controllers.grid.proving import stored_certifier
from lcmpc_explicit.controllers.grid.sizing import Estimate, estimate
from lcmpc_explicit.controllers.nominal.warnings import table_warnings
from lcmpc_explicit.controllers.regulator.law import RegulatingController, RegulatorController
from lcmpc_explicit.controllers.regulator.search import build_regulator
from lcmpc_explicit.design import Design
from lcmpc_explicit.errors import InputError, TableError
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.progress import Progress
from lcmpc_explicit.store.reader import Store


class Table:
    """A stored table; made by `build_table` or `open_table`. Chunks are read as they are needed.

    Attributes
    ----------
    path : str
    problem : Problem
    design : Design
    cells : tuple of int
    """

    def __init__(self, store: Store) -> None:
        self.path, self.design, self.problem = store.location, store.design, store.design.problem
        self.cells = store.grid.cells
        self._store, self._catalog = store, _open_catalog(store)

    @cached_property
    def modes(self) -> Ints:
        """The sequence at each cell's centre, shape (p, *cells, N); -1 where infeasible."""
        return self._store.read("modes")

    @cached_property
    def cost(self) -> Floats:
        """The cost of that sequence, shape (p, *cells); inf where infeasible."""
        return self._store.read("cost")

    @property
    def warnings(self) -> list[str]:
        """What is poor about the cycle or the proofs; each sentence gives a cause and a remedy."""
        return table_warnings(self._store)

    def controller(self, kind: str | None = None, *, max_bytes: int | None = None) -> Controller:
        """A new controller: "regulator", "certified", "tree", "block", "guarded" or "nearest".

        "recommended" stands for the stored kind that is best to deploy, which `summary` names. The
        default is "regulator" for a problem with ranges or tolerances, and otherwise "certified".
        With ``max_bytes``, the best tree, block or regulator within that much flash is fitted and
        proven now. So is a block controller that the build did not make.
        """
        batch = self._catalog.any_kind(self._catalog.resolve(kind, "certified"), max_bytes)
        return (
            RegulatingController(batch)
            if isinstance(batch, RegulatorController)
            else Controller(batch)
        )

    def check_proof(self, kind: str | None = None) -> ProofCheck:
        """Recheck the proof of "regulator", "certified", "tree", "block" or "recommended".

        The arrays are judged as they are now, whether or not they match their checksums.
        """
        kind = self._catalog.resolve(kind, "certified")
        stored = kind in self._store.attributes
        catalog = _open_catalog(Store(self.path, strict=False)) if stored else self._catalog
        if catalog.store.attributes.get("digest") != self._store.attributes.get("digest"):
            raise TableError(f"{self.path} was rebuilt since it was opened; open it again")
        return catalog.check(kind)

    def summary(self) -> dict[str, Any]:
        """The JSON object of ``lcmpc info --json``, with the figures that the build stored.

        Its ``recommended`` is the kind to deploy, or None if nothing that is stored will do.
        """
        return summarize(self._store)

    def __str__(self) -> str:
        return describe(self._store)

    def __repr__(self) -> str:
        return f"<Table {self.problem.name!r} at {self.path!r}>"


def _open_catalog(store: Store) -> Catalog:
    certifier = cache(partial(stored_certifier, store))
    return Catalog(
        store,
        lambda max_bytes: certifier().prove_tree(max_bytes),
        lambda max_bytes: build_regulator(
            store.design, max_bytes, joblib.cpu_count(), Progress(False)
        ),
        lambda max_bytes: stored_blocks(store.design, max_bytes, joblib.cpu_count()),
    )


def catalog_of(table: Table) -> Catalog:
    """A table's inside, for the rest of this package."""
    if not isinstance(table, Table):
        raise InputError(f"expected a Table, not {type(table).__name__}; use open_table(path)")
    return table._catalog


def open_table(path: str | os.PathLike[str]) -> Table:
    """Open the table at a path or an fsspec URL.

    Raises
    ------
    TableError
        If it is missing, unreachable, unfinished, damaged or of a newer format.
    """
    return Table(Store(path))


def build_table(
    design: Design,
    path: str | os.PathLike[str],
    *,
    cells: ArrayLike | None = None,
    adaptive: bool | None = None,
    certify: bool = True,
    max_bytes: int | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Table:
    """Solve the MPC problem on a grid, prove the controllers, and store it all.

    An interrupted build resumes when it is called again. A table already at ``path`` is replaced
    only once the new one is whole.

    Parameters
    ----------
    design : Design
    path : path or fsspec URL
    cells : (n,) array_like of int, optional
        By default the problem's, or else refined by trial until the proof is good.
    adaptive : bool, optional
        Solve large blocks of cells at their corners only, splitting them where it matters.
    certify : bool
        Also prove and store ``certified``, ``tree``, ``block`` if those are poor, and
        ``regulator`` for ranges or tolerances.
    max_bytes : int, optional
        The flash budget, code included, of the regulator or else of the tree and the block.
    jobs : int, optional
        Threads; by default one for each core.
    scheduler : str, optional
        The address of a Dask scheduler whose workers run the search.
    progress : bool
        Report progress on standard error.
    """
    plan = make_plan(design, cells, adaptive, certify, jobs)
    write_table(plan, os.fspath(path), max_bytes, scheduler, Progress(progress))
    return open_table(path)


def estimate_build(
    design: Design,
    *,
    cells: ArrayLike | None = None,
    adaptive: bool | None = None,
    certify: bool = True,
    jobs: int | None = None,
) -> Estimate:
    """The time, memory and disk that `build_table` would take, from a sample; writes nothing."""
    plan = make_plan(design, cells, adaptive, certify, jobs)
    began, evaluator = time.perf_counter(), Evaluator(design, Solver(design, plan.jobs))
    if plan.refine:
        plan = refined(plan, evaluator, None, Progress(False))
    trials = plan.refine * (time.perf_counter() - began)
    found = estimate(design, plan.grid, plan.adaptive, plan.certify, plan.jobs)
    return replace(found, trial_seconds=trials, block_seconds=block_seconds(plan, evaluator))
