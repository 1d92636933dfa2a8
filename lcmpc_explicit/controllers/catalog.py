"""The controllers of a stored table."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, cached_property, partial
from typing import TypeAlias

import numpy as np

from lcmpc_explicit.arguments import require_count
from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.controllers.block.checker import check_blocks
from lcmpc_explicit.controllers.block.law import BlockController
from lcmpc_explicit.controllers.block.proof import BlockProof
from lcmpc_explicit.controllers.grid.checker import ProofCheck, check_proof
from lcmpc_explicit.controllers.grid.law import CellController
from lcmpc_explicit.controllers.grid.proof import Proof
from lcmpc_explicit.controllers.guarded.law import GuardedController
from lcmpc_explicit.controllers.law import BatchController
from lcmpc_explicit.controllers.nominal.figures import (
    CheckedBlocks,
    CheckedRegulator,
    CheckedTree,
    ProofFigures,
)
from lcmpc_explicit.controllers.paged import Paged
from lcmpc_explicit.controllers.recommendation import recommended_kind, why_none
from lcmpc_explicit.controllers.regulator.checker import check_shield
from lcmpc_explicit.controllers.regulator.law import RegulatorController
from lcmpc_explicit.controllers.tree.tree import encode
from lcmpc_explicit.errors import InputError, NoSolutionError
from lcmpc_explicit.exact.sampling import draw_feasible
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.problem import sources_of, varies
from lcmpc_explicit.store.format import PROVEN_KINDS
from lcmpc_explicit.store.reader import Store

KINDS = (*PROVEN_KINDS, "guarded", "nearest", "regulator", "recommended")
_DRAWS, _SLOW_DRAWS = 10_000, 2500  # as many as a build takes, so that both find the same coverage
Nominal: TypeAlias = CellController | GuardedController | BlockController


class Catalog:
    """Loads each controller once; the functions make those that are not stored."""

    def __init__(
        self,
        store: Store,
        fit_tree: Callable[[int | None], CheckedTree],
        fit_regulator: Callable[[int], CheckedRegulator],
        fit_blocks: Callable[[int | None], CheckedBlocks],
    ) -> None:
        self._fit_blocks = cache(fit_blocks)
        self.store, self._fit, self._fit_regulator = store, cache(fit_tree), fit_regulator
        self._loaded: dict[tuple[str, int | None], Nominal] = {}
        self._regulators: dict[int | None, RegulatorController] = {}

    def resolve(self, kind: str | None, nominal: str | None = None) -> str:
        """The kind that a user's choice stands for.

        With no choice, a problem with ranges or tolerances gets its regulator, and any other gets
        ``nominal``. Without that either, the default is the best that needs no fitting.
        """
        store = self.store
        if kind == "recommended" and (kind := recommended_kind(store)) is None:
            raise NoSolutionError(
                f"no controller of {store.location} is recommended, as {why_none(store)}"
            )
        if kind:
            return kind
        if nominal:
            return "regulator" if varies(store.design.problem) else nominal
        if store.regulator_figures:
            return "regulator"
        return "certified" if store.stored_kinds else "nearest"

    def check(self, kind: str, max_bytes: int | None = None) -> ProofCheck:
        """The checker's verdict on the very answers that this kind of controller gives."""
        design = self.store.design
        if kind == "regulator":
            return check_shield(design.problem, self.regulator(max_bytes).regulator.shield)
        if kind == "block":
            return check_blocks(design, self.blocks(max_bytes).proof)
        proof = self.proof(kind, max_bytes)
        check = check_proof(design, proof)
        if not (check.valid and isinstance(served := self.get(kind, max_bytes), CellController)):
            return check
        if np.array_equal(served.answers(), encode(proof.mode, proof.rank >= 0)):
            return check
        return ProofCheck(False, "its answers, which are not those that were proven")

    @cached_property
    def starts(self) -> tuple[Floats, Ints]:
        """Uniform MPC-feasible states and their phases, at which coverage is measured."""
        solver = Solver(self.store.design)
        count = _SLOW_DRAWS if solver.is_slow else _DRAWS
        return draw_feasible(solver, count, np.random.default_rng(1))

    def any_kind(self, kind: str | None, max_bytes: int | None = None) -> BatchController:
        """The controller of this kind, or of the default one."""
        kind = self.resolve(kind)
        return self.regulator(max_bytes) if kind == "regulator" else self.get(kind, max_bytes)

    def regulator(self, max_bytes: int | None = None) -> RegulatorController:
        """The stored regulator; or a new one, if that does not fit in ``max_bytes`` of flash."""
        store, figures = self.store, self.store.regulator_figures
        if figures is None:
            remedy = (
                "build it again without --no-certify"
                if varies(store.design.problem)
                else "add [ranges] or [tolerances] to the problem, and build it again"
            )
            raise InputError(f"{store.location} has no regulator; {remedy}")
        if max_bytes is not None and require_count(max_bytes, "max_bytes") >= figures.bytes:
            max_bytes = None
        if max_bytes not in self._regulators:
            checked = (
                CheckedRegulator(store.regulator(), figures)
                if max_bytes is None
                else self._fit_regulator(max_bytes)
            )
            self._regulators[max_bytes] = RegulatorController(store.design, checked)
        return self._regulators[max_bytes]

    def get(self, kind: str, max_bytes: int | None = None) -> Nominal:
        """A controller of the nominal plant; ``max_bytes`` is a tree's flash budget."""
        if kind not in KINDS:
            raise InputError(f"controller: {kind!r} is unknown; use one of {', '.join(KINDS)}")
        if max_bytes is not None and kind not in ("tree", "block"):
            raise InputError("max_bytes: only a tree, a block or a regulator can be sized; drop it")
        if max_bytes is not None:
            require_count(max_bytes, "max_bytes")
        if (kind, max_bytes) not in self._loaded:
            self._loaded[kind, max_bytes] = self._load(kind, max_bytes)
        return self._loaded[kind, max_bytes]

    def blocks(self, max_bytes: int | None = None) -> CheckedBlocks:
        """The stored block controller; or a new one, unless that fits in ``max_bytes``."""
        if "block" in self.store.stored_kinds:
            figures = self.store.figures("block")
            if figures.size and figures.size.bytes <= (max_bytes or np.inf):
                return CheckedBlocks(self._stored_blocks, figures)
        return self._fit_blocks(max_bytes)

    @cached_property
    def _stored_blocks(self) -> BlockProof:
        return self.store.blocks()

    def proof(self, kind: str, max_bytes: int | None = None) -> Proof:
        """The proof of the ``certified`` controller or of a tree."""
        if self._is_fitted(kind, max_bytes):
            return self._fit(max_bytes).proof
        self.figures(kind)
        return self.store.proof(kind)

    def figures(self, kind: str, max_bytes: int | None = None) -> ProofFigures:
        """The coverage, cost and size of one of the `PROVEN_KINDS`."""
        if kind == "block":
            return self.blocks(max_bytes).figures
        if self._is_fitted(kind, max_bytes):
            return self._fit(max_bytes).figures
        if kind not in PROVEN_KINDS:
            raise InputError(
                f"controller: {kind!r} has no stored proof; use certified, tree or block"
            )
        if kind not in self.store.stored_kinds:
            raise InputError(
                f"{self.store.location} was built with --no-certify, so it has no certified "
                "controller; build it again without that flag, or use nearest, guarded or tree"
            )
        return self.store.figures(kind)

    def _is_fitted(self, kind: str, max_bytes: int | None) -> bool:
        return kind == "tree" and (max_bytes is not None or kind not in self.store.stored_kinds)

    def _load(self, kind: str, max_bytes: int | None) -> Nominal:
        store, design = self.store, self.store.design
        if kind != "nearest" and (fault := sources_of(design.problem).fault):
            raise InputError(f"no proof of {store.location} holds: {fault}")
        if kind == "block":
            return BlockController(design, self.blocks(max_bytes).proof.tree)
        if kind == "guarded":
            read = partial(store.read_chunk, "modes")
            sequences = Paged(store, read, np.int8, (design.problem.horizon,))
            return GuardedController(design, store.grid, sequences)
        fitted = self._is_fitted(kind, max_bytes)
        holds = kind != "nearest" and (fitted or kind not in store.withdrawn)
        basin = 0.0 if kind == "nearest" else self.figures(kind, max_bytes).basin
        controller = partial(
            CellController,
            kind,
            design,
            start_costs=self._table_costs,
            basin=basin,
            integer_basin=fitted or store.version > 1,
        )
        if kind == "tree":
            tree = self._fit(max_bytes).tree if fitted else store.tree()
            return controller(tree.grid, tree.answers() & (0xFF if holds else 0xFE), tree=tree)

        def read_answers(number: int) -> Ints:
            if kind == "nearest":
                return encode(store.read_chunk("modes", number)[..., 0], np.array(False))
            proven = store.read_chunk("certified/rank", number) >= 0
            proven &= holds
            return encode(store.read_chunk("certified/mode", number), proven)

        return controller(store.grid, Paged(store, read_answers, np.uint8))

    @cached_property
    def _costs(self) -> Paged:
        return Paged(self.store, partial(self.store.read_chunk, "cost"), np.float64, eager=False)

    def _table_costs(self, x: Floats, phase: Ints) -> Floats:
        index = self.store.grid.index(x)
        self._costs.fetch(phase, index)
        return self._costs.values[phase, self.store.grid.flatten(index)]
