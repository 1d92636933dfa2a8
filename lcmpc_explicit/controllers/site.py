"""What a kind of controller is given to build itself from."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar, cast

import joblib
import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.design import Design
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.problem.views import box_grid
from lcmpc_explicit.progress import Progress
from lcmpc_explicit.store.reader import Store

_Shared = TypeVar("_Shared")


@dataclass(eq=False)
class Site:
    """A build that is under way; or a finished table, for which a controller is fitted later."""

    design: Design
    grid: Grid  # a single cell where none is searched, and no kind then uses it
    jobs: int
    search_results: Callable[[], tuple[Ints, Floats]]  # the first modes and the costs, (p, cells)
    progress: Progress = field(default_factory=lambda: Progress(False))
    max_bytes: int | None = None
    chose_cells: bool = False  # whether the grid was chosen by trial, and not by the user
    free_disk: Callable[[], int | None] = lambda: None
    await_kernels: Callable[[str], object] = str  # waits for those of the kind with this name
    built: dict[str, dict[str, Any]] = field(default_factory=dict)  # each kind's attributes
    seconds: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)  # to be stored with the table
    _shared: dict[Callable[[Site], Any], Any] = field(default_factory=dict, init=False)

    @classmethod
    def of_table(cls, store: Store) -> Site:
        """The site of a finished table."""

        def search_results() -> tuple[Ints, Floats]:
            p, first = store.shape[0], np.ascontiguousarray(store.read("modes")[..., 0])
            return first.reshape(p, -1), store.read("cost").reshape(p, -1)

        grid = box_grid(store.design.problem, store.cells)
        return cls(store.design, grid, joblib.cpu_count(), search_results)

    @cached_property
    def solver(self) -> Solver:
        """The exact solver, whose bounds take a while to prepare."""
        return Solver(self.design, self.jobs)

    def shared(self, make: Callable[[Site], _Shared]) -> _Shared:
        """``make(site)``, computed once for all the kinds that ask for it."""
        if make not in self._shared:
            self._shared[make] = make(self)
        return cast(_Shared, self._shared[make])

    def release(self, make: Callable[[Site], Any]) -> None:
        """Let go of something that was shared, to free its memory."""
        self._shared.pop(make, None)

    @contextlib.contextmanager
    def timed(self, step: str) -> Iterator[None]:
        """Note how long this step takes. The figure is only reported, and decides nothing."""
        began = time.perf_counter()
        yield
        self.seconds[step] = time.perf_counter() - began
