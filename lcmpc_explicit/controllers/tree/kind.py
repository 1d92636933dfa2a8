"""The kind ``tree``: fitted and proven by a build, or later for another budget."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.codegen.timing import Timing
from lcmpc_explicit.controllers.grid.checker import check_proof
from lcmpc_explicit.controllers.grid.kind import (
    CertifiedKind,
    ProvenCellKind,
    over_cells,
    proof_attributes,
)
from lcmpc_explicit.controllers.grid.law import CellLaw
from lcmpc_explicit.controllers.grid.proof import Proof, answer_codes, decode, encode
from lcmpc_explicit.controllers.grid.proving import certifier_of, prove_one_cell
from lcmpc_explicit.controllers.nominal.figures import ProofFigures, TreeSize, figures_in
from lcmpc_explicit.controllers.nominal.warnings import shortfall
from lcmpc_explicit.controllers.site import Site
from lcmpc_explicit.controllers.tree.cart import Targets, fit_tree
from lcmpc_explicit.controllers.tree.compress import compress, plain_tree
from lcmpc_explicit.controllers.tree.generator import TreeGenerator, tree_bytes, tree_cycles
from lcmpc_explicit.controllers.tree.tree import Tree
from lcmpc_explicit.design import Design
from lcmpc_explicit.problem import is_regulated
from lcmpc_explicit.store.format import Array, Part


class CheckedTree(NamedTuple):
    """A tree with a proof that the checker has passed."""

    tree: Tree
    proof: Proof
    figures: ProofFigures


def fit_checked_tree(site: Site, max_bytes: int | None) -> CheckedTree:
    """The best tree within ``max_bytes`` or, without a budget, a small one about as good."""
    design, certifier = site.design, site.shared(certifier_of)
    grid, rejected = certifier.grid[0], None
    tree, proof, performance = compress(grid, certifier.evaluator(), max_bytes, site.jobs)
    if not (check := check_proof(design, proof, site.jobs)).valid:
        # The grid's own proof is valid, so a tree that gives just its answers is valid too.
        tree, proof, performance = plain_tree(grid), grid.proof, grid.performance
        rejected, check = check.message, check_proof(design, proof, site.jobs)
    flash = tree_bytes(design, tree, proof.basin > 0, max_bytes)[0]
    figures = certifier.figures(proof, performance, check, rejected)
    size = TreeSize(len(tree.axis), tree.depth, flash, max_bytes)
    return CheckedTree(tree, proof, replace(figures, size=size))


class TreeKind(ProvenCellKind):
    """A decision tree over a grid of its own, which is usually coarser than the searched one."""

    name, is_sized = "tree", True

    @classmethod
    def build(cls, site: Site) -> Part:
        site.progress.say("fitting the tree")
        with site.timed("tree"):
            site.await_kernels(cls.name)
            # With ranges or tolerances, the flash budget applies to the regulator instead.
            max_bytes = None if is_regulated(site.design.problem) else site.max_bytes
            tree, proof, figures = fit_checked_tree(site, max_bytes)
        site.release(certifier_of)
        # The format stores at least one row, even for a tree without nodes.
        nodes = np.zeros((max(len(tree.axis), 1), 4), np.int32)
        nodes[: len(tree.axis)] = np.column_stack([tree.axis, tree.threshold, tree.children])
        arrays = {
            "roots": Array(tree.roots, ["phase"]),
            "nodes": Array(nodes, ["node", "field"]),
            "rank": over_cells(site.design, proof.grid, proof.rank, "tree-"),
        }
        return Part(arrays, proof_attributes(proof, figures))

    @classmethod
    def prepare(cls) -> None:
        import sklearn.tree  # noqa: F401 - it takes a second, and holds only one core

    @classmethod
    def compile_kernels(cls, design: Design) -> None:
        prover, proof = prove_one_cell(design)
        # A single cell needs no split, so this does not import scikit-learn.
        targets = Targets(np.zeros(1, int), np.zeros((1, 1)))
        fit_tree(proof.grid, 1, 1, lambda _: targets, 0.0, 1).answers()
        prover.choices(proof)

    @cached_property
    def _fitted(self) -> CheckedTree | None:
        """A newly fitted tree, or None if the stored one is to be used."""
        if self.max_bytes is None and self.is_stored:
            return None
        return fit_checked_tree(self.site, self.max_bytes)

    @cached_property
    def tree(self) -> Tree:
        return self._fitted.tree if self._fitted else self._stored_tree()

    @property
    def figures(self) -> ProofFigures:
        return self._fitted.figures if self._fitted else super().figures

    @property
    def is_withdrawn(self) -> bool:
        return not self._fitted and super().is_withdrawn

    def proof(self) -> Proof:
        return self._fitted.proof if self._fitted else super().proof()

    def stored_proof(self) -> Proof:
        with self.store.reading(f"the proof of {self.name}"):
            rank = self.store.read(f"{self.name}/rank").reshape(self.problem.period, -1)
            mode, claimed = decode(self.tree.answers())
            # The leaves decide which cells answer CERTIFIED, so the checker must test just those.
            rank = np.where(claimed, np.maximum(rank, 0), -1)
            return self.read_proof(self.tree.grid, mode, rank)

    def _stored_tree(self) -> Tree:
        store = self.store
        with store.reading("the tree"):
            about = store.attributes[self.name]
            nodes = store.read(f"{self.name}/nodes")[: about["nodes"]]
            roots, grid = store.read(f"{self.name}/roots"), store.grid_of(about["cells"])
            codes = answer_codes(self.problem)
            tree = Tree(grid, codes, roots, nodes[:, 0], nodes[:, 1], nodes[:, 2:])
        if not tree.is_well_formed():
            raise store.damaged("the tree's nodes do not form a tree")
        return tree

    def load(self) -> CellLaw:
        answers = self.tree.answers()
        if self.is_withdrawn:
            answers = encode(decode(answers)[0], np.array(False))
        integer_basin = bool(self._fitted) or self.store.version > 1
        return self.cell_law(self.tree.grid, answers, self.figures.basin, integer_basin)

    def remedy(self, figures: ProofFigures) -> str:
        grid = figures_in(self.store.attributes, CertifiedKind.name)
        if (budget := figures.budget) and not (grid and shortfall(CertifiedKind.name, grid)):
            return f"no better tree fits in {budget:,} bytes; raise --max-bytes or drop it"
        return super().remedy(figures)

    @cached_property
    def timing(self) -> Timing:
        """This needs no law, which would take a walk from every cell."""
        cycles = tree_cycles(self.design, self.tree, self.figures.basin > 0, self.figures.budget)
        return Timing(self.problem, cycles, TreeGenerator.quicker)

    def generator(self) -> TreeGenerator:
        return TreeGenerator(self.law, self.tree, self.figures.budget)
