"""A block controller's control step in integers, and the tables and vectors of its exports."""

from __future__ import annotations

from typing import Any

import numpy as np

from lcmpc_explicit.arrays import Ints
from lcmpc_explicit.controllers.block.law import BlockController
from lcmpc_explicit.controllers.law import Status, blank_memory
from lcmpc_explicit.controllers.nominal.counts import Counts
from lcmpc_explicit.controllers.nominal.vectors import count_vectors
from lcmpc_explicit.controllers.tree.tree import index_bytes


class BlockSteps:
    """What the C's control step and the Verilog answer, for M runs that begin at ``phase``."""

    def __init__(self, controller: BlockController, counts: Counts, phase: Ints) -> None:
        self._controller, self._counts, self._phase = controller, counts, phase
        self._plan, self._last = blank_memory(controller, len(phase)), np.zeros_like(phase)

    def step(self, q: Ints, applied: Ints) -> tuple[Ints, Ints]:
        """Modes and statuses for the counts (M, n)."""
        counts, problem, phase = self._counts, self._controller.design.problem, self._phase
        valid, on_rail = ((q >= 0) & (q <= counts.top)).all(axis=1), counts.on_rail(q)
        self._phase, inside = (phase + 1) % problem.period, valid
        if problem.hardware.delay:
            self._plan[applied != self._last] = -1
            q, phase = counts.predict(q, phase, applied), self._phase
            inside = valid & ~(on_rail & (problem.hardware.adc is not None))
        inside = inside & ((q >= counts.first) & (q <= counts.last)).all(axis=1)
        cell = np.where(valid, -Status.OUTSIDE, -Status.INVALID)
        cell[inside] = self._controller.grid.flatten(counts.cells(q[inside]))
        mode, status = self._controller.decide_cells(cell, phase, ~on_rail, self._plan)
        self._last = np.where(mode < 0, self._last, mode)
        return mode, status


def first_block_step(
    controller: BlockController, counts: Counts, q: Ints, phase: Ints, applied: Ints
) -> tuple[Ints, Ints]:
    """The control step's answers when it has just been set to ``phase``."""
    return BlockSteps(controller, counts, phase).step(q, applied)


def _run_vectors(controller: BlockController, counts: Counts, rows: int) -> Ints:
    """Closed loops of over one block, each followed by readings and applied modes at random."""
    design, rng, found = controller.design, np.random.default_rng(0), list[list[int]]()
    problem, length = design.problem, controller.tree.schedule.length
    strays = count_vectors(counts, problem.period, 256)[0]
    while len(found) < rows:
        phase, applied = rng.integers(problem.period, size=1), np.zeros(1, np.int64)
        steps, x = BlockSteps(controller, counts, phase), design.cycle.states[phase[0]]
        x = x + (rng.uniform(problem.lower, problem.upper) - x) * rng.random()
        for k in range(length + 24):
            q = np.clip(np.round((x - counts.offset) / counts.gain), 0, counts.top).astype(np.int64)
            if k >= length + 8:
                q, applied = (
                    strays[len(found) % len(strays)],
                    rng.integers(len(problem.plant.A), size=1),
                )
            mode, status = steps.step(q[None], applied)
            found.append([*q, -1 if k else phase[0], applied[0], mode[0], status[0]])
            following = np.where(mode < 0, applied, mode)
            u, applied = (applied if problem.hardware.delay else following)[0], following
            x = problem.plant.A[u] @ x + design.b[(phase[0] + k) % problem.period, u]
    return np.array(found)


def block_context(controller: BlockController, counts: Counts, vectors: int) -> dict[str, Any]:
    """What the templates need of a block controller."""
    tree, schedule = controller.tree, controller.tree.schedule
    answers, link = len(tree.claim), (len(tree.claim) + len(tree.axis)).bit_length()
    axes = np.append(tree.axis, [0, 0])[: max(len(tree.axis) + 1, 2) // 2 * 2]
    bits = tree.sequences[..., None] >> np.arange(tree.mode_bits) & 1
    packed = np.packbits(bits.reshape(len(bits), -1), axis=1, bitorder="little")
    nodes = zip(tree.axis.tolist(), *tree.children.T.tolist(), strict=True)
    return {
        "block": tree,
        "schedule": schedule,
        "lengths": schedule.lengths[schedule.root] - schedule.offset,
        "steps": tree.depth,
        "run_vectors": _run_vectors(controller, counts, vectors),
        "children": tree.children if len(tree.axis) else [[0, 0]],
        "axes": axes[::2] | axes[1::2] << 4,
        "packed": packed,
        "link_bits": 8 * index_bytes(answers + len(tree.axis)),
        "sequence_bits": 8 * index_bytes(len(tree.sequences)),
        "claim_bits": 8 * index_bytes(int(tree.claim.max())),
        "node_words": [k << link | k for k in range(answers)]
        + [(axis << link | low) << link | high for axis, low, high in nodes],
        "sequence_words": [0, *(int.from_bytes(row.tobytes(), "little") for row in packed)],
    }
