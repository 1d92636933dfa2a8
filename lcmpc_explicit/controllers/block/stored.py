"""A block controller as arrays and attributes, and back."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from lcmpc_explicit.controllers.block.proof import (
    MOST_BITS,
    MOST_LENGTH,
    MOST_OFFSETS,
    BlockProof,
    BlockTree,
    Schedule,
)
from lcmpc_explicit.controllers.nominal.figures import ProofFigures
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.store.format import Array


class CheckedBlocks(NamedTuple):
    """A block controller with a proof that the checker has passed."""

    proof: BlockProof
    figures: ProofFigures


def block_arrays(proof: BlockProof) -> dict[str, Array]:
    """Each array, with the names of its dimensions."""
    tree = proof.tree
    nodes = np.zeros((max(len(proof.tree.axis), 1), 3), np.int32)
    nodes[: len(tree.axis)] = np.column_stack([tree.axis, tree.children])
    answers = np.column_stack([tree.sequence, tree.claim])
    return {
        "sequences": Array(tree.sequences.astype(np.int8), ["block-sequence", "block-step"]),
        "answers": Array(answers.astype(np.int32), ["block-answer", "block-part"]),
        "roots": Array(tree.roots.astype(np.int32), ["block-root"]),
        "nodes": Array(nodes, ["block-node", "block-field"]),
        "splits": Array(proof.splits.astype(np.int8), ["block-box"]),
        "rank": Array(proof.rank.astype(np.int32), ["block-cell"]),
    }


def block_attributes(checked: CheckedBlocks) -> dict[str, Any]:
    """All that is not in `block_arrays`."""
    proof = checked.proof
    grid = checked.proof.tree.grid
    box = {"cells": list(grid.cells), "lower": grid.lower.tolist(), "upper": grid.upper.tolist()}
    levels = {"gain": proof.gain, "core": proof.core, "ceiling": proof.ceiling}
    return box | levels | checked.figures.to_dict()


def read_blocks(
    problem: Problem, about: Mapping[str, Any], read: Callable[[str], np.ndarray]
) -> BlockProof:
    """Read a stored controller. Raise a ValueError if a lookup could index outside an array."""
    n = len(problem.lower)
    sequences = read("block/sequences")
    answers = read("block/answers")
    lower, upper = (np.array(about[key], float).reshape(n) for key in ("lower", "upper"))
    grid = Grid(lower, upper, tuple(about["cells"]))
    nodes = read("block/nodes")[: about["nodes"]]
    schedule = Schedule(problem.period, sequences.shape[1])
    tree = BlockTree(
        grid,
        schedule,
        sequences,
        answers[:, 0],
        answers[:, 1],
        read("block/roots"),
        nodes[:, 0],
        nodes[:, 1:],
    )
    links = len(answers) + np.arange(len(nodes) + 1)
    if not (
        len(grid.cells) == n
        and set(grid.cells) <= {2**k for k in range(MOST_BITS + 1)}
        and grid.size < 2**63
        and (schedule.length % schedule.period == 0 or schedule.length < schedule.period)
        and schedule.length <= MOST_LENGTH
        and schedule.offset.max() < MOST_OFFSETS
        and 0 <= sequences.min() <= sequences.max() < len(problem.plant.A)
        and -1 <= tree.sequence.min() <= tree.sequence.max() < len(sequences) < 2**15
        and 0 <= tree.claim.min() <= tree.claim.max() < 4 << schedule.offset.max()
        and tree.roots.shape == schedule.starts.shape
        and 0 <= tree.roots.min() <= tree.roots.max() < links[-1]
        and ((tree.axis >= 0) & (tree.axis < n)).all()
        and ((tree.children >= 0) & (tree.children < links[:-1, None])).all()
    ):
        raise ValueError("its arrays do not fit together")
    levels = (float(about[key]) for key in ("gain", "core", "ceiling"))
    return BlockProof(tree, read("block/splits"), read("block/rank"), *levels)
