"""The four control laws of a stored table."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import joblib
import numpy as np

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.certify.proof import Proof
from lcmpc_explicit.control.cells import CellPolicy
from lcmpc_explicit.control.guarded import GuardedPolicy
from lcmpc_explicit.control.paged import Paged
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.table.build import require_count
from lcmpc_explicit.table.proving import Certifier
from lcmpc_explicit.table.store import Store
from lcmpc_explicit.table.tree import Tree, encode

KINDS = ("certified", "tree", "guarded", "nearest")


class Laws:
    """Loads each law once. A tree that is not stored, or has another budget, is fitted here."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.default_kind = "certified" if "certified" in store.attributes else "nearest"
        self._policies: dict[tuple[str, int | None], CellPolicy | GuardedPolicy] = {}
        self._fitted: dict[int | None, tuple[Tree, Proof, dict[str, Any]]] = {}

    def policy(self, kind: str, max_bytes: int | None = None) -> CellPolicy | GuardedPolicy:
        """The law of this kind; ``max_bytes`` is a tree's flash budget."""
        if kind not in KINDS:
            raise InputError(f"controller: {kind!r} is unknown; use one of {', '.join(KINDS)}")
        if max_bytes is not None and kind != "tree":
            raise InputError("max_bytes: only the tree can be sized; drop it, or use the tree")
        if (kind, max_bytes) not in self._policies:
            self._policies[kind, max_bytes] = self._load(kind, max_bytes)
        return self._policies[kind, max_bytes]

    def proof(self, kind: str, max_bytes: int | None = None) -> Proof:
        """The proof of the ``certified`` law or of a tree."""
        if self._is_fitted(kind, max_bytes):
            return self._fit(max_bytes)[1]
        self.figures(kind)
        return self.store.proof(kind)

    def figures(self, kind: str, max_bytes: int | None = None) -> dict[str, Any]:
        """What the build measured for the ``certified`` law or a tree: coverage, cost, size."""
        if self._is_fitted(kind, max_bytes):
            return self._fit(max_bytes)[2]
        if kind not in ("certified", "tree"):
            raise InputError(f"controller: {kind!r} has no stored proof; use certified or tree")
        if kind not in self.store.attributes:
            raise InputError(
                f"{self.store.location} was built with --no-certify, so it has no certified "
                "controller; build it again without that flag, or use nearest, guarded or tree"
            )
        return dict(self.store.attributes[kind])

    def _is_fitted(self, kind: str, max_bytes: int | None) -> bool:
        return kind == "tree" and (max_bytes is not None or kind not in self.store.attributes)

    def _fit(self, max_bytes: int | None) -> tuple[Tree, Proof, dict[str, Any]]:
        if max_bytes is not None:
            require_count(max_bytes, "max_bytes")
        if max_bytes not in self._fitted:
            self._fitted[max_bytes] = self._certifier.prove_tree(max_bytes)
        return self._fitted[max_bytes]

    @cached_property
    def _certifier(self) -> Certifier:
        store, p = self.store, self.store.shape[0]
        first = np.ascontiguousarray(store.read("modes")[..., 0]).reshape(p, -1)
        cost, solver = store.read("cost").reshape(p, -1), Solver(store.design)
        return Certifier(store.design, store.grid, first, cost, solver, joblib.cpu_count())

    def _load(self, kind: str, max_bytes: int | None) -> CellPolicy | GuardedPolicy:
        store, design = self.store, self.store.design
        if kind == "guarded":
            read = partial(store.read_chunk, "modes")
            sequences = Paged(store, read, np.int8, (design.problem.horizon,))
            return GuardedPolicy(design, store.grid, sequences)
        if kind == "tree":
            if self._is_fitted(kind, max_bytes):
                tree, proof, _ = self._fit(max_bytes)
                basin = proof.basin
            else:
                tree, basin = store.tree(), self.figures(kind)["basin"]
            answers = tree.answers()
            return CellPolicy(kind, design, tree.grid, answers, self._table_costs, basin, tree)

        def read_answers(number: int) -> Ints:
            if kind == "nearest":
                return encode(store.read_chunk("modes", number)[..., 0], np.array(False))
            proven = store.read_chunk("certified/rank", number) >= 0
            return encode(store.read_chunk("certified/mode", number), proven)

        basin = self.figures(kind)["basin"] if kind == "certified" else 0.0
        paged = Paged(store, read_answers, np.uint8)
        return CellPolicy(kind, design, store.grid, paged, self._table_costs, basin)

    @cached_property
    def _costs(self) -> Paged:
        return Paged(self.store, partial(self.store.read_chunk, "cost"), np.float64, eager=False)

    def _table_costs(self, x: Floats, phase: Ints) -> Floats:
        index = self.store.grid.index(x)
        self._costs.fetch(phase, index)
        return self._costs.values[phase, self.store.grid.flatten(index)]
