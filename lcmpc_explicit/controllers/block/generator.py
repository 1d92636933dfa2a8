"""The C and the Verilog of a block controller, and its control step in integers."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.codegen.flash import index_bytes
from lcmpc_explicit.controllers.block.cycles import block_cycles
from lcmpc_explicit.controllers.block.law import STATUS, BlockLaw
from lcmpc_explicit.controllers.block.proof import BlockTree
from lcmpc_explicit.controllers.law import Status, Stepping
from lcmpc_explicit.controllers.loop import Loop
from lcmpc_explicit.controllers.nominal.compiled import CompiledLaw
from lcmpc_explicit.controllers.nominal.counts import Counts, make_counts
from lcmpc_explicit.controllers.nominal.generator import (
    C_VECTORS,
    VERILOG_VECTORS,
    NominalGenerator,
)
from lcmpc_explicit.controllers.nominal.routes import ControlStep, Route
from lcmpc_explicit.controllers.nominal.vectors import count_vectors

_STATE_WORDS = 4  # of the C's lcmpc_state
_PIPELINE = 6  # clocks of the Verilog besides its walk through the tree and a delay's prediction
# After its first block, a test run goes on in closed loop, and then with random readings.
_RUN_ON, _STRAYS = 8, 16  # the samples of each part
_CODE_BYTES = 400  # of the code that walks the tree and plays a sequence


def block_table_bytes(tree: BlockTree) -> int:
    """The flash of a block controller's tables, and of the code that reads them."""
    link, nodes = index_bytes(len(tree.claim) + len(tree.axis)), max(len(tree.axis), 1)
    answer = index_bytes(len(tree.sequences)) + index_bytes(int(tree.claim.max()))
    modes = len(tree.sequences) * -(-tree.schedule.length * tree.mode_bits // 8)
    tables = nodes * 2 * link + -(-nodes // 2) + len(tree.claim) * answer + modes
    return tables + tree.schedule.period * (link + 2) + _CODE_BYTES


class IntegerStep(Stepping):
    """What the C's control step and the Verilog answer. The readings are counts."""

    def __init__(self, law: BlockLaw, counts: Counts) -> None:
        self._law, self._counts = law, counts

    def blank_memory(self, runs: int) -> tuple[Ints, Ints]:
        """Each run's plan, and the last mode that it gave."""
        return self._law.blank_memory(runs), np.zeros(runs, np.int64)

    def step(self, x: Ints, phase: Ints, applied: Ints, memory: Any) -> tuple[Ints, Ints]:
        counts, problem = self._counts, self._law.design.problem
        plan, last = memory
        q = x
        valid, on_rail = ((q >= 0) & (q <= counts.top)).all(axis=1), counts.on_rail(q)
        inside, may_start = valid, ~on_rail
        if counts.start:
            plan[applied != last] = -1
            may_start = (plan[:, STATUS] == Status.CERTIFIED) | counts.start.passes(q, applied)
            q, phase = counts.predict(q, phase, applied), (phase + 1) % problem.period
            inside = valid & ~(on_rail & (problem.hardware.adc is not None))
        inside = inside & ((q >= counts.first) & (q <= counts.last)).all(axis=1)
        cell = np.where(valid, -Status.OUTSIDE, -Status.INVALID)
        cell[inside] = self._law.grid.flatten(counts.cells(q[inside]))
        mode, status = self._law.decide_cells(cell, phase, may_start, plan)
        np.copyto(last, mode, where=mode >= 0)
        return mode, status

    def first_answers(self, q: Ints, phase: Ints, applied: Any) -> tuple[Ints, Ints]:
        """The answers when the control step has just been set to ``phase``."""
        return self.step(q, phase, applied, self.blank_memory(len(q)))


class BlockGenerator(NominalGenerator):
    """Writes the tree, its leaves' claims, and the sequences packed into bits."""

    law: BlockLaw

    def __init__(self, law: BlockLaw) -> None:
        super().__init__(law)
        self._tree, self._counts = law.tree, make_counts(law)
        self._integer_step = IntegerStep(law, self._counts)

    def decisive_arrays(self) -> Iterable[ArrayLike]:
        tree = self._tree
        arrays = tree.sequences, tree.sequence, tree.claim, tree.roots, tree.axis, tree.children
        return [np.asarray(array, np.int64) for array in arrays]

    def outline(self) -> dict[str, Any]:
        return super().outline() | {
            "has_lookup": False,
            "extent": ", for",
            "steps": self._tree.depth,
            "step_words": f"tree nodes, once in {self._tree.schedule.length} samples",
        }

    def context(self) -> dict[str, Any]:
        schedule = self._tree.schedule
        lengths = schedule.lengths[schedule.root] - schedule.offset
        return super().context() | {
            "block": self._tree,
            "counts": self._counts,
            "schedule": schedule,
            "lengths": lengths,
        }

    def cycles(self) -> int:
        return block_cycles(self.problem, self._tree.depth)

    def c_tables(self) -> tuple[int, dict[str, Any]]:
        tree = self._tree
        # Two axes share a byte, and C allows no empty array.
        axes = np.append(tree.axis, [0, 0])[: max(len(tree.axis) + 1, 2) // 2 * 2]
        return block_table_bytes(tree), {
            "run_vectors": self._run_vectors(C_VECTORS),
            "children": tree.children if len(tree.axis) else [[0, 0]],
            "axes": axes[::2] | axes[1::2] << 4,
            "packed": self._packed_sequences(),
            "link_bits": 8 * index_bytes(len(tree.claim) + len(tree.axis)),
            "sequence_bits": 8 * index_bytes(len(tree.sequences)),
            "claim_bits": 8 * index_bytes(int(tree.claim.max())),
        }

    def verilog_context(self) -> dict[str, Any]:
        tree, answers = self._tree, len(self._tree.claim)
        link = (answers + len(tree.axis)).bit_length()
        # A leaf leads to itself, so that every walk can take the same number of clocks.
        leaves = [k << link | k for k in range(answers)]
        nodes = zip(tree.axis.tolist(), *tree.children.T.tolist(), strict=True)
        packed = (int.from_bytes(row.tobytes(), "little") for row in self._packed_sequences())
        branches = [(axis << link | low) << link | high for axis, low, high in nodes]
        return self.context() | {
            "vectors": self._run_vectors(VERILOG_VECTORS),
            "node_words": leaves + branches,
            "sequence_words": [0, *packed],
            "bits": self.verilog_widths(self._counts, answers) | {"link": link},
            "latency": tree.depth + _PIPELINE + self.problem.hardware.delay,
        }

    def routes(self, compiled: CompiledLaw) -> list[Route]:
        step = ControlStep(compiled, self._integer_step.first_answers, self._counts, _STATE_WORDS)
        return [*super().routes(compiled), step]

    def probes(self) -> tuple[Floats, Ints]:
        root, centres = self._tree.leaf_centres()
        leaf, phase = np.nonzero(root[:, None] == self._tree.schedule.root)
        return centres[leaf], phase

    def _packed_sequences(self) -> Ints:
        bits = self._tree.sequences[..., None] >> np.arange(self._tree.mode_bits) & 1
        return np.packbits(bits.reshape(len(bits), -1), axis=1, bitorder="little")

    def _run_vectors(self, rows: int) -> Ints:
        """Closed loops of over one block, each followed by readings and applied modes at random."""
        design, problem, counts = self.law.design, self.problem, self._counts
        rng, found = np.random.default_rng(0), list[list[int]]()
        closed = self._tree.schedule.length + _RUN_ON
        strays = count_vectors(counts, problem.period, C_VECTORS)[0]
        while len(found) < rows:
            first_phase = rng.integers(problem.period, size=1)
            loop = Loop(self._integer_step, problem, first_phase, np.zeros(1, np.int64))
            x = design.cycle.states[first_phase[0]]
            x = x + (rng.uniform(problem.lower, problem.upper) - x) * rng.random()
            for k in range(closed + _STRAYS):
                q = np.clip(np.round((x - counts.offset) / counts.gain), 0, counts.top).astype(int)
                if k >= closed:
                    q = strays[len(found) % len(strays)]
                    loop.applied = rng.integers(len(problem.plant.A), size=1)
                phase, applied, tick = loop.phase[0], loop.applied[0], loop.tick(q[None])
                found.append([*q, -1 if k else phase, applied, tick.answer[0], tick.status[0]])
                x = problem.plant.A[tick.acting[0]] @ x + design.b[phase, tick.acting[0]]
        return np.array(found)
