"""Build and open tables."""

from __future__ import annotations

import os
from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.build.estimate import Estimate, estimate_plan
from lcmpc_explicit.build.plan import make_plan
from lcmpc_explicit.build.steps import write_table
from lcmpc_explicit.controllers.catalog import Catalog, Purpose
from lcmpc_explicit.controllers.check import ProofCheck
from lcmpc_explicit.controllers.controller import Controller
from lcmpc_explicit.controllers.describe import describe, summarize, table_warnings
from lcmpc_explicit.design import Design
from lcmpc_explicit.errors import InputError, TableError
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.progress import Progress
from lcmpc_explicit.store.reader import Store
from lcmpc_explicit.text import Displayed


class Table(Displayed):
    """A stored table; made by `build_table` or `open_table`. Chunks are read as they are needed.

    Attributes
    ----------
    path : str
    problem : Problem
    design : Design
    cells : tuple of int
        Empty for a table that holds only a regulator.
    """

    def __init__(self, store: Store) -> None:
        self.path, self.design, self.problem = store.location, store.design, store.design.problem
        self.cells = store.cells
        self._store, self._catalog = store, Catalog(store)

    @cached_property
    def modes(self) -> Ints:
        """The sequence at each cell's centre, shape (p, *cells, N); -1 where infeasible."""
        self._store.require_search("the MPC's sequences")
        return self._store.read("modes")

    @cached_property
    def cost(self) -> Floats:
        """The cost of that sequence, shape (p, *cells); inf where infeasible."""
        self._store.require_search("the MPC's costs")
        return self._store.read("cost")

    @property
    def warnings(self) -> list[str]:
        """What is poor about the cycle or the proofs; each sentence gives a cause and a remedy."""
        return table_warnings(self._catalog)

    def controller(self, kind: str | None = None, *, max_bytes: int | None = None) -> Controller:
        """A new controller: "regulator", "certified", "tree", "block", "guarded" or "nearest".

        "recommended" stands for the stored kind that is best to deploy, which `summary` names. The
        default is "regulator" for a problem with ranges or tolerances, and otherwise "certified".
        With ``max_bytes``, the best tree, block or regulator within that much flash is fitted and
        proven now. So is a block controller that the build did not make.
        """
        return self._catalog.kind(kind, max_bytes, Purpose.RUN).controller()

    def check_proof(self, kind: str | None = None) -> ProofCheck:
        """Recheck the proof of "regulator", "certified", "tree", "block" or "recommended".

        The arrays are judged as they are now, whether or not they match their checksums.
        """
        chosen = self._catalog.kind(kind, None, Purpose.RUN)
        if not chosen.is_stored:
            return chosen.verdict()
        now = Store(self.path, strict=False)
        if now.attributes.get("digest") != self._store.attributes.get("digest"):
            raise TableError(f"{self.path} was rebuilt since it was opened; open it again")
        return Catalog(now).kind(chosen.name).verdict()

    def summary(self) -> dict[str, Any]:
        """The JSON object of ``lcmpc info --json``, with the figures that the build stored.

        Its ``recommended`` is the kind to deploy, or None if nothing that is stored will do.
        """
        return summarize(self._catalog)

    def __str__(self) -> str:
        return describe(self._catalog)

    def __repr__(self) -> str:
        return f"<Table {self.problem.name!r} at {self.path!r}>"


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
    design: Design | Problem,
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
    only once the new one is whole. It holds only a regulator if the problem has ``[sensors]`` that
    are not the states, over 33 pulse patterns, no cycle or no ``[mpc]``; ``cells`` is then ignored.

    Parameters
    ----------
    design : Design or Problem
        A problem is first handed to `compute_design`.
    path : path or fsspec URL
    cells : (n,) array_like of int, optional
        By default the problem's, or else refined by trial until the proof is good.
    adaptive : bool, optional
        Solve large blocks of cells at their corners only, splitting them where it matters.
    certify : bool
        Also prove and store ``certified``, ``tree``, ``block`` if those are poor or large, and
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
    design: Design | Problem,
    *,
    cells: ArrayLike | None = None,
    adaptive: bool | None = None,
    certify: bool = True,
    jobs: int | None = None,
) -> Estimate:
    """The time, memory and disk that `build_table` would take, from a sample; writes nothing."""
    return estimate_plan(make_plan(design, cells, adaptive, certify, jobs))
