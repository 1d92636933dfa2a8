"""The kind ``block``: built where the grid or the tree falls short, or later on request."""

from functools import cached_property

from threadpoolctl import threadpool_limits

from lcmpc_explicit.codegen.flash import flash_bytes
from lcmpc_explicit.codegen.timing import Timing
from lcmpc_explicit.controllers.block.checker import check_blocks
from lcmpc_explicit.controllers.block.cycles import block_cycles
from lcmpc_explicit.controllers.block.generator import BlockGenerator, block_table_bytes
from lcmpc_explicit.controllers.block.law import BlockLaw
from lcmpc_explicit.controllers.block.proof import BlockProof
from lcmpc_explicit.controllers.block.search import build_blocks, reason_for_blocks
from lcmpc_explicit.controllers.block.stored import (
    CheckedBlocks,
    block_arrays,
    block_attributes,
    read_blocks,
)
from lcmpc_explicit.controllers.check import ProofCheck
from lcmpc_explicit.controllers.grid.diagnose import is_poor
from lcmpc_explicit.controllers.grid.evaluator import evaluator_of
from lcmpc_explicit.controllers.nominal.figures import ProofFigures, figures_in
from lcmpc_explicit.controllers.nominal.kind import NominalKind
from lcmpc_explicit.controllers.nominal.warnings import LOW_COVERAGE, shortfall
from lcmpc_explicit.controllers.site import Site
from lcmpc_explicit.errors import NoSolutionError
from lcmpc_explicit.problem import is_regulated
from lcmpc_explicit.store.format import Part

_ADDS_BLOCKS = True  # tests turn this off, to keep builds with a poor proof quick


class BlockKind(NominalKind):
    """Theorem 6 is about this kind."""

    name, is_built, is_sized = "block", True, True
    law: BlockLaw

    @classmethod
    def build(cls, site: Site) -> Part | None:
        """Where the grid's proof is good, a block controller is kept only if it beats the tree."""
        grid, tree = figures_in(site.built, "certified"), figures_in(site.built, "tree")
        if not (_ADDS_BLOCKS and grid and tree) or is_regulated(site.design.problem):
            return None
        if not (reason := reason_for_blocks(grid.performance, tree)):
            return None
        site.progress.say(f"{reason}; building a block controller")
        with site.timed("block"):
            try:
                checked = _fit(site, site.max_bytes, None if is_poor(grid.performance) else tree)
            except NoSolutionError as error:
                site.progress.say(f"block: left out, as {error}")
                return None
        return Part(block_arrays(checked.proof), block_attributes(checked))

    @cached_property
    def _fitted(self) -> CheckedBlocks | None:
        """A newly built controller, or None if the stored one fits in the budget."""
        stored = figures_in(self.store.attributes, self.name)
        if stored and stored.size and (not self.max_bytes or self._stored_bytes <= self.max_bytes):
            return None
        with threadpool_limits(1, "blas"):  # as in a build, so that its sums round in the same way
            return _fit(self.site, self.max_bytes)

    @property
    def _stored_bytes(self) -> int:
        """The flash of the stored tree in today's C, which can be more than when it was built."""
        return flash_bytes(self.design, block_table_bytes(self._stored_proof.tree), False)

    @property
    def proof(self) -> BlockProof:
        return self._fitted.proof if self._fitted else self._stored_proof

    @cached_property
    def _stored_proof(self) -> BlockProof:
        with self.store.reading("the block controller"):
            return read_blocks(self.problem, self.store.attributes[self.name], self.store.read)

    @property
    def figures(self) -> ProofFigures:
        if self._fitted:
            return self._fitted.figures
        return ProofFigures.from_dict(self.store.attributes[self.name])

    def load(self) -> BlockLaw:
        return BlockLaw(self.design, self.proof.tree)

    def verdict(self) -> ProofCheck:
        return check_blocks(self.design, self.proof)

    @cached_property
    def timing(self) -> Timing:
        """This needs no law, so a table whose proof no longer holds can still be described."""
        cycles = block_cycles(self.problem, self.proof.tree.depth)
        return Timing(self.problem, cycles, BlockGenerator.quicker)

    def generator(self) -> BlockGenerator:
        return BlockGenerator(self.law)

    def remedy(self, figures: ProofFigures) -> str:
        if budget := figures.budget:
            return f"no better one was found within {budget:,} bytes; raise --max-bytes or drop it"
        if (tree := figures_in(self.store.attributes, "tree")) and not shortfall("tree", tree):
            return "this plant moves too far in a block; use --controller tree"
        if figures.coverage >= LOW_COVERAGE:
            return (
                f"it takes no reading into account for {figures.length} samples at a time; the "
                "guarantees hold all the same, and `lcmpc verify` shows how long it settles"
            )
        errors = "" if self.problem.hardware.exact else " and the errors of [hardware]"
        return (
            f"near the constraints no sequence wins back a cell's width{errors} within the budget "
            "of work and flash; start nearer the cycle, or leave it more room within the "
            "constraints"
        )


def _fit(site: Site, max_bytes: int | None, rival: ProofFigures | None = None) -> CheckedBlocks:
    evaluator = site.shared(evaluator_of)
    return build_blocks(site.design, evaluator, max_bytes, site.jobs, site.progress, rival)
