"""The four control laws of a stored table."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any

import joblib
import numpy as np

from lcmpc_explicit.arguments import require_count
from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.build.proving import Certifier
from lcmpc_explicit.build.refine import Searched
from lcmpc_explicit.certify.checker import check_proof
from lcmpc_explicit.certify.proof import Proof
from lcmpc_explicit.certify.yardstick import Yardstick
from lcmpc_explicit.control.cells import CellPolicy
from lcmpc_explicit.control.guarded import GuardedPolicy
from lcmpc_explicit.control.paged import Paged
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.exact.solver import Solver
from lcmpc_explicit.store.reader import Store
from lcmpc_explicit.store.warnings import headroom_warnings, table_warnings
from lcmpc_explicit.tree.tree import Tree, encode

PROVEN_KINDS = ("certified", "tree")
KINDS = (*PROVEN_KINDS, "guarded", "nearest")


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
        if kind not in PROVEN_KINDS:
            raise InputError(f"controller: {kind!r} has no stored proof; use certified or tree")
        if kind not in self.store.attributes:
            raise InputError(
                f"{self.store.location} was built with --no-certify, so it has no certified "
                "controller; build it again without that flag, or use nearest, guarded or tree"
            )
        nothing = {"coverage": 0.0, "cost_ratio": None, "extended_cells": 0, "basin": 0.0}
        return self.store.attributes[kind] | (nothing if kind in self._withdrawn else {})

    def warnings(self, figures: Mapping[str, Mapping[str, Any]] | None = None) -> list[str]:
        """The warnings about the table and the kinds in ``figures``; by default, all stored."""
        stored = self.store.attributes
        if figures is None:
            figures = {
                kind: stored[kind]
                for kind in PROVEN_KINDS
                if kind in stored and kind not in self._withdrawn
            }
        withdrawn = [
            f"The stored proof of {kind} calls readings on an ADC rail CERTIFIED, which is false, "
            "so it answers UNCERTIFIED at best; build the table again."
            for kind in self._withdrawn
        ]
        return withdrawn + table_warnings(self.store, figures)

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
        store, design, p = self.store, self.store.design, self.store.shape[0]
        first = np.ascontiguousarray(store.read("modes")[..., 0]).reshape(p, -1)
        searched = Searched(store.grid, first, store.read("cost").reshape(p, -1))
        return Certifier(design, searched, Yardstick(design, Solver(design)), joblib.cpu_count())

    @cached_property
    def _withdrawn(self) -> list[str]:
        """The proofs of format 1 that certify a reading on a rail. They are served unproven."""
        store = self.store
        if store.version > 1 or not headroom_warnings(store):
            return []
        kinds = (kind for kind in PROVEN_KINDS if kind in store.attributes)
        return [kind for kind in kinds if not check_proof(store.design, store.proof(kind)).valid]

    def _load(self, kind: str, max_bytes: int | None) -> CellPolicy | GuardedPolicy:
        store, design = self.store, self.store.design
        if kind == "guarded":
            read = partial(store.read_chunk, "modes")
            sequences = Paged(store, read, np.int8, (design.problem.horizon,))
            return GuardedPolicy(design, store.grid, sequences)
        fitted = self._is_fitted(kind, max_bytes)
        holds = kind != "nearest" and (fitted or kind not in self._withdrawn)
        basin = 0.0 if kind == "nearest" else self.figures(kind, max_bytes)["basin"]
        policy = partial(
            CellPolicy,
            kind,
            design,
            start_costs=self._table_costs,
            basin=basin,
            integer_basin=fitted or store.version > 1,
        )
        if kind == "tree":
            tree = self._fit(max_bytes)[0] if fitted else store.tree()
            return policy(tree.grid, tree.answers() & (0xFF if holds else 0xFE), tree=tree)

        def read_answers(number: int) -> Ints:
            if kind == "nearest":
                return encode(store.read_chunk("modes", number)[..., 0], np.array(False))
            proven = store.read_chunk("certified/rank", number) >= 0
            proven &= holds
            return encode(store.read_chunk("certified/mode", number), proven)

        return policy(store.grid, Paged(store, read_answers, np.uint8))

    @cached_property
    def _costs(self) -> Paged:
        return Paged(self.store, partial(self.store.read_chunk, "cost"), np.float64, eager=False)

    def _table_costs(self, x: Floats, phase: Ints) -> Floats:
        index = self.store.grid.index(x)
        self._costs.fetch(phase, index)
        return self._costs.values[phase, self.store.grid.flatten(index)]
