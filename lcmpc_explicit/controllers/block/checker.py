"""Recheck a block controller's proof from the plant and the stored arrays, in plain NumPy.

The letters are the conditions of Theorem 6 in docs/guarantees.md. Every test is written so that
NaN fails it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.bounds.domains import domains
from lcmpc_explicit.controllers.block.proof import (
    KEEPS,
    BlockProof,
    readable_box,
    reading_error,
    sample_limits,
)
from lcmpc_explicit.controllers.check import ProofCheck
from lcmpc_explicit.controllers.nominal.excess import excess_under_any_mode
from lcmpc_explicit.design import Design
from lcmpc_explicit.problem import sources_of
from lcmpc_explicit.problem.views import constraints

_ROUND_UP = 1 + 1e-11  # outweighs float64 rounding in the bounds on V
_SLAB = 2**11  # cells checked at once


class _ConditionError(Exception):
    """Carries the reason, and the box at which it holds, if there is one."""


class _Block(NamedTuple):
    """After t + 1 samples the state is ``A[t] x + b[t]``, and the disturbance adds the rest."""

    A: Floats  # (k, n, n)
    b: Floats  # (k, n)
    pushed: Floats  # (k, r): the most that it adds to each constraint's row
    domain_rows: Floats  # (k, R, n): each mode is in its domain if these times x
    domain_room: Floats  # (k, R): are at most these


def check_blocks(design: Design, proof: BlockProof) -> ProofCheck:
    """Decide whether every CERTIFIED answer of the proof's tree is true of ``design``'s plant."""
    if fault := sources_of(design.problem).fault:
        return ProofCheck(False, fault)
    if not proof.tree.claim.any():
        return ProofCheck(
            True, "nothing is claimed", None, None, 0, (0.0,) * len(design.problem.lower)
        )
    checker = _Checker(design, proof)
    try:
        with np.errstate(all="ignore"):
            return checker.run()
    except _ConditionError as failure:
        reason, box = failure.args
        if box is None:
            return ProofCheck(False, f"its constants: {reason}")
        phase, cell = (
            int(proof.tree.schedule.starts[checker.root[box]]),
            tuple(checker.first[box].tolist()),
        )
        centre = ", ".join(f"{value:.6g}" for value in checker.centre[box])
        return ProofCheck(False, f"phase {phase}, cell {cell} at ({centre}): {reason}", phase, cell)


def _require(ok: Bools | np.bool_ | bool, reason: str, boxes: Ints | None = None) -> None:
    if not np.all(ok):
        raise _ConditionError(reason, None if boxes is None else boxes[np.argmin(ok)])


def _form(M: Floats, z: Floats) -> Floats:
    return ((z @ M) * z).sum(axis=-1)


def _groups(keys: Ints, boxes: Ints) -> Iterator[tuple[list[int], Ints]]:
    """Each distinct row of ``keys``, with its boxes."""
    distinct, which = np.unique(keys, axis=0, return_inverse=True)
    parts = np.split(boxes[np.argsort(which, kind="stable")], np.cumsum(np.bincount(which))[:-1])
    return zip(distinct.tolist(), parts, strict=False)


class _Checker:
    def __init__(self, design: Design, proof: BlockProof) -> None:
        self.design, self.proof, self.tree, self.grid = design, proof, proof.tree, proof.tree.grid
        self.problem, self.states, self.schedule = (
            design.problem,
            design.cycle.states,
            proof.tree.schedule,
        )
        self.P, self.error = (design.P + design.P.mT) / 2, reading_error(design)
        self.H, self.h = constraints(self.problem).H, sample_limits(design)
        self.disturbed = bool(self.problem.hardware.disturbance.any())
        self.distance = np.zeros(len(self.error))

    def run(self) -> ProofCheck:
        proof, tree = self.proof, self.tree
        self.check_constants()
        cells = self.unfold()
        answer, halved = tree.answers(self.root[cells], self.first[cells])
        _require(
            (self.size[cells] * 2.0**halved <= self.grid.cells).all(axis=1),
            "the tree splits it",
            cells,
        )
        sequence, claim, ranked = tree.sequence[answer], tree.claim[answer], proof.rank >= 0
        served = (sequence >= 0) & (claim & KEEPS > 0)
        _require(
            served | ~ranked, "it is proven, but the tree does not keep the status there", cells
        )
        _require((sequence >= 0) | (claim == 0), "it is CERTIFIED but holds no sequence", cells)
        self.rank_boxes(cells)

        in_core = self.least[cells] <= proof.core
        self.final = proof.core * math.exp(
            min(proof.rank[in_core].max(initial=0) / proof.gain, 700)
        )
        _require(self.final <= proof.ceiling, "the core reaches past the ceiling")
        keys = np.column_stack([self.root[cells], sequence])
        for (root, s), own in _groups(keys[ranked], cells[ranked]):
            self.check_ranked(root, tree.sequences[s], own)
        for offset in range(self.schedule.offset.max() + 1):
            starts = claim >> offset + 1 & 1 > 0
            for (root, s), own in _groups(keys[starts], cells[starts]):
                _require(
                    offset < self.schedule.lengths[root],
                    "it claims a phase that it does not serve",
                    own,
                )
                self.check_start(root, offset, tree.sequences[s], own)
        blocks = 1 + math.ceil(proof.gain * math.log(proof.ceiling / proof.core))
        excess = excess_under_any_mode(self.design)
        return ProofCheck(
            valid=True,
            message="every condition holds",
            max_steps=blocks * self.schedule.length + self.problem.hardware.delay,
            distance=tuple(
                np.minimum(self.distance, self.problem.upper - self.problem.lower).tolist()
            ),
            excess=excess
            and {
                name: 0.0 if self.problem.between_samples else value
                for name, value in excess.items()
            },
        )

    def check_constants(self) -> None:
        """(a): the levels are numbers, V is a norm, and the tree's box can be read."""
        proof, (low, high) = self.proof, readable_box(self.design)
        _require(
            all(0 < value < np.inf for value in (proof.gain, proof.core, proof.ceiling)),
            "one is not a positive number",
        )
        _require(np.linalg.eigvalsh(self.P) > 0, "P is not positive definite")
        inside = (
            (low <= self.grid.lower)
            & (self.grid.lower < self.grid.upper)
            & (self.grid.upper <= high)
        )
        _require(inside, "the tree's box reaches past the constraints or the ADC's rails")

    def unfold(self) -> Ints:
        """Lay out the partition's boxes, which tile each root's box; returns the cells."""
        splits, roots = self.proof.splits.astype(np.int64), len(self.schedule.starts)
        self.child = roots + 2 * (np.cumsum(splits >= 0) - 1)
        whole = len(splits) == roots + 2 * (splits >= 0).sum() and (splits < len(self.error)).all()
        _require(whole and len(self.proof.rank) == (splits < 0).sum(), "the partition is no tree")
        self.root, self.levels = np.arange(len(splits)), [np.arange(roots)]
        self.first, self.size = (
            np.zeros((len(splits), len(self.error)), np.int64),
            np.tile(self.grid.cells, (len(splits), 1)),
        )
        while len(split := self.levels[-1][splits[self.levels[-1]] >= 0]):
            axis, low = splits[split], self.child[split]
            _require(self.size[split, axis] >= 2, "the partition is finer than the grid")
            for half in (low, low + 1):
                self.root[half], self.first[half], self.size[half] = (
                    self.root[split],
                    self.first[split],
                    self.size[split],
                )
                self.size[half, axis] //= 2
            self.first[low + 1, axis] += self.size[low, axis]
            self.levels.append(np.column_stack([low, low + 1]).ravel())
        _require(sum(map(len, self.levels)) == len(splits), "the partition is no tree")
        self.half = self.size * self.grid.width / 2
        self.centre, self.splits = (
            self.grid.lower + self.first * self.grid.width + self.half,
            splits,
        )
        return np.flatnonzero(splits < 0)

    def rank_boxes(self, cells: Ints) -> None:
        """Each box's highest rank: inf for a cell without proof, -inf for one above the ceiling."""
        self.least, self.rank = np.zeros(len(self.root)), np.zeros(len(self.root))
        for (root,), own in _groups(self.root[cells, None], cells):
            P, half = self.P[self.schedule.starts[root]], self.half[own] + self.error
            z = self.centre[own] - self.states[self.schedule.starts[root]]
            value, slope = _form(P, z), 2 * (np.abs(z @ P) * half).sum(axis=1)
            gap = np.maximum(np.sqrt(value) - np.sqrt(_form(np.abs(P), half)), 0)
            self.least[own] = np.maximum(value - slope, gap**2) / _ROUND_UP
        unproven = np.where(self.least[cells] > self.proof.ceiling, -np.inf, np.inf)
        self.rank[cells] = np.where(self.proof.rank >= 0, self.proof.rank, unproven)
        for level in self.levels[::-1]:
            split = level[self.splits[level] >= 0]
            self.rank[split] = np.maximum(
                self.rank[self.child[split]], self.rank[self.child[split] + 1]
            )

    def compose(self, phase: int, modes: Ints) -> _Block:
        plant, n = self.problem.plant, len(self.error)
        # The columns are the matrix, the offset, and what each sample's disturbance has become.
        state, steps = np.eye(n, n + 1), []
        for t, u in enumerate(modes):
            G, g = (part[u] for part in domains(self.problem))
            domain = (
                G @ state[:, :n],
                g - G @ state[:, n] - np.abs(G @ state[:, n + 1 :]).sum(axis=1),
            )
            state = plant.A[u] @ state
            state[:, n] += self.design.b[(phase + t) % self.problem.period, u]
            if (push := self.problem.hardware.disturbance + sources_of(self.problem).error).any():
                state = np.hstack([state, np.diag(push)])
            steps.append(
                (state[:, :n], state[:, n], np.abs(self.H @ state[:, n + 1 :]).sum(axis=1), *domain)
            )
        return _Block(*map(np.array, zip(*steps, strict=True)))

    def check_path(self, block: _Block, cells: Ints) -> None:
        """(b): each sample of the block keeps the constraints, and is read in the tree's box."""
        n = len(self.error)
        readable = np.concatenate(
            [self.grid.upper - self.error, -self.grid.lower - self.error, self.h[2 * n :]]
        )
        limits = np.minimum(self.h, readable) - block.b @ self.H.T - block.pushed
        for what, slopes, room in (
            ("the constraints", self.H @ block.A, limits),
            ("[conduction]", block.domain_rows, block.domain_room),  # Theorem 7
        ):
            rows = slopes.reshape(-1, n)
            for part in np.array_split(cells, len(cells) // _SLAB + 1):
                most = self.centre[part] @ rows.T + (self.half[part] + self.error) @ np.abs(rows.T)
                _require((most <= room.ravel()).all(axis=1), f"its sequence can break {what}", part)

    def check_ranked(self, root: int, modes: Ints, cells: Ints) -> None:
        """(b) to (d) for proven cells that share a sequence."""
        proof, phase, length = self.proof, self.schedule.starts[root], self.schedule.lengths[root]
        block, after = self.compose(phase, modes[:length]), (phase + length) % self.problem.period
        self.check_path(block, cells)
        P, A, floor = self.P[phase], block.A[-1], np.maximum(self.least[cells], proof.core)
        radius, ratio = (
            self.disturbance_radius(block, after),
            self.bound_ratio(phase, after, block, cells, floor),
        )
        growth = np.sqrt(ratio) + radius / np.sqrt(floor)
        if own := np.array_equal(
            modes[:length],
            np.roll(self.design.cycle.modes, -phase)[np.arange(length) % self.problem.period],
        ):
            inverse, miss = (
                np.linalg.inv(np.linalg.cholesky(P)),
                A @ self.states[phase] + block.b[-1] - self.states[after],
            )
            rate = np.sqrt(
                np.linalg.eigvalsh(inverse @ A.T @ self.P[after] @ A @ inverse.T)[-1] * _ROUND_UP
            )
            closes = np.abs(miss) <= self.grid.rounding * 1e-3 * length
            _require(
                bool(closes.all()) and rate < 1,
                "the cycle is not a stable cycle of this plant",
                cells,
            )
            radius += math.sqrt(_form(self.P[after], miss))
            growth = np.minimum(growth, rate + radius / np.sqrt(floor))
            _require(
                self.disturbed or rate + radius / math.sqrt(proof.core) <= 1,
                "the core is too small to outweigh rounding",
            )
        obeys = own | self.disturbed | (self.least[cells] > proof.core)
        _require(obeys, "it touches the core but not with the cycle's modes", cells)  # (d)
        most = self.rank[cells] - 2 * proof.gain * np.log(growth) - 1
        self.check_successors(
            root, block, cells, most, "its rank is too low for where its sequence leads"
        )
        if self.disturbed and (self.least[cells] <= self.final).any():
            self.widen_distance(phase, block)

    def check_start(self, root: int, offset: int, modes: Ints, cells: Ints) -> None:
        """(e): a run's first block is safe, and ends under the ceiling."""
        phase, length = self.schedule.starts[root] + offset, self.schedule.lengths[root] - offset
        block, after = self.compose(phase, modes[:length]), (phase + length) % self.problem.period
        rows, half, n = self.problem.H, self.half[cells] + self.error, len(self.error)
        inside = self.centre[cells] @ rows.T + half @ np.abs(rows.T) <= self.h[2 * n :]
        _require(inside.all(axis=1), "it reaches past the constraints", cells)
        self.check_path(block, cells)
        P, A = self.P[after], block.A[-1]
        z = self.centre[cells] @ A.T + block.b[-1] - self.states[after]
        value = (
            _form(P, z)
            + 2 * (np.abs(z @ P @ A) * half).sum(axis=1)
            + _form(np.abs(A.T @ P @ A), half)
        )
        radius = (np.sqrt(value) + self.disturbance_radius(block, after)) * _ROUND_UP
        most = self.proof.gain * np.log(self.proof.ceiling / radius**2)
        self.check_successors(
            root, block, cells, most, f"a run that starts at offset {offset} can pass the ceiling"
        )

    def disturbance_radius(self, block: _Block, after: int) -> float:
        return math.sqrt(_form(np.abs(self.P[after]), block.pushed[-1, : len(self.error)]))

    def bound_ratio(
        self, phase: int, after: int, block: _Block, cells: Ints, floor: Floats
    ) -> Floats:
        """A bound on V(next) / max(V, floor) over each cell, as in the checker of Theorem 2."""
        P, next_P, A, half = (
            self.P[phase],
            self.P[after],
            block.A[-1],
            self.half[cells] + self.error,
        )
        z, next_z = (
            self.centre[cells] - self.states[phase],
            self.centre[cells] @ A.T + block.b[-1] - self.states[after],
        )
        value, next_value = _form(P, z), _form(next_P, next_z)
        t = next_value / np.maximum(value, _form(np.abs(P), self.half[cells]) / 4)
        slope, M = (
            next_z @ next_P @ A - t[:, None] * (z @ P),
            A.T @ next_P @ A - t[:, None, None] * P,
        )
        M = np.where(np.eye(len(P), dtype=bool), np.maximum(M, 0), np.abs(M))
        excess = (
            next_value
            - t * value
            + 2 * (np.abs(slope) * half).sum(axis=1)
            + np.einsum("ki,kij,kj->k", half, M, half)
        )
        return (t + np.maximum(excess, 0) / floor) * _ROUND_UP

    def check_successors(
        self, root: int, block: _Block, cells: Ints, most: Floats, reason: str
    ) -> None:
        """(c): no cell in which the next reading can lie has a rank above ``most``."""
        _require(most >= 0, reason, cells)
        most = np.minimum(most, 2.0**62)  # an unproven cell's rank, inf, must lie above it
        A, spread, width = (
            block.A[-1],
            block.pushed[-1, : len(self.error)] + self.error,
            self.problem.upper - self.problem.lower,
        )
        image, half = self.centre[cells] @ A.T + block.b[-1], self.half[cells] + self.error
        reach = half @ np.abs(A.T) + spread
        # Any directions would be sound; these are the normals of the image's faces.
        normals = np.linalg.pinv(A * width / width[:, None]) / width
        thickness = half @ np.abs(normals @ A).T + np.abs(normals) @ spread
        for k in np.array_split(np.arange(len(cells)), len(cells) // _SLAB + 1):
            box = np.full(len(k), (root + 1) % len(self.schedule.starts))
            while len(k):
                high = self.rank[box] > most[k]
                k, box = k[high], box[high]
                axis, found = self.splits[box], k[leaf := self.splits[box] < 0]
                apart = np.abs((self.centre[box[leaf]] - image[found]) @ normals.T) > thickness[
                    found
                ] + self.half[box[leaf]] @ np.abs(normals.T)
                unproven = self.rank[box[leaf]] == np.inf
                _require(
                    apart.any(axis=1) | ~unproven,
                    "its sequence can lead to an unproven cell",
                    cells[found],
                )
                _require(apart.any(axis=1), reason, cells[found])
                k, box, axis = k[~leaf], box[~leaf], axis[~leaf]
                beyond = image[k, axis] - self.centre[box, axis]
                low, high = ~(beyond > reach[k, axis]), ~(beyond < -reach[k, axis])
                k, box = (
                    np.concatenate([k[low], k[high]]),
                    np.concatenate([self.child[box[low]], self.child[box[high]] + 1]),
                )

    def widen_distance(self, phase: int, block: _Block) -> None:
        """Follow the final level set of V through a block that can start in it.

        The core counts too: at the stated step a run may only just have entered it.
        """
        points = self.states[(phase + 1 + np.arange(len(block.A))) % self.problem.period]
        extent = np.sqrt(self.final * _form(np.linalg.inv(self.P[phase]), block.A))
        off = (
            np.abs(block.A @ self.states[phase] + block.b - points)
            + block.pushed[:, : len(self.error)]
        )
        core = np.sqrt(self.proof.core * np.diag(np.linalg.inv(self.P[phase])))
        self.distance = np.max([self.distance, core, *(off + extent)], axis=0)
