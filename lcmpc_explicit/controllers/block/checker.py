"""Recheck a block controller's proof from the plant and the stored arrays, in plain NumPy.

The letters are the conditions of Theorem 6 in docs/guarantees.md. Every test is written so that
NaN fails it.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.bounds.dead_time import disturbance_of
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
_MOST_EXPONENT = 700  # exp of anything larger comes close to overflowing
_MOST_DRIFT = 1e-3  # of the grid's rounding allowance: how far the cycle may miss, for each sample
_MOST_RANK = 2.0**62  # is above every stored rank, and below the inf of an unproven cell


class _ConditionError(Exception):
    """Carries the reason, and the box at which it holds, if there is one."""


class _Block(NamedTuple):
    """After t + 1 samples the state is ``A[t] x + b[t]``, and the disturbance adds the rest."""

    A: Floats  # (k, n, n)
    b: Floats  # (k, n)
    disturbance: Floats  # (k, r): the most that it adds to each constraint's row
    domain_rows: Floats  # (k, R, n): each mode is in its domain if `domain_rows @ x <= domain_room`
    domain_room: Floats  # (k, R)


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
        phase = int(proof.tree.schedule.starts[checker.root[box]])
        cell = tuple(checker.first[box].tolist())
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
    which = which.ravel()  # NumPy 2.0 gives this a second axis
    parts = np.split(boxes[np.argsort(which, kind="stable")], np.cumsum(np.bincount(which))[:-1])
    return zip(distinct.tolist(), parts, strict=False)


class _Checker:
    def __init__(self, design: Design, proof: BlockProof) -> None:
        self.design = design
        self.proof = proof
        self.tree = proof.tree
        self.grid = proof.tree.grid
        self.problem = design.problem
        self.states = design.cycle.states
        self.schedule = proof.tree.schedule
        self.P = (design.P + design.P.mT) / 2
        self.error = reading_error(design)
        self.H = constraints(self.problem).H
        self.h = sample_limits(design)
        self.disturbed = bool(disturbance_of(self.problem).any())
        self.distance = np.zeros(len(self.error))

    def run(self) -> ProofCheck:
        """Test every condition, and return what is then proven."""
        proof, tree = self.proof, self.tree
        self.check_constants()
        cells = self.unfold()
        answer, halved = tree.answers(self.root[cells], self.first[cells])
        _require(
            (self.size[cells] * 2.0**halved <= self.grid.cells).all(axis=1),
            "the tree splits it",
            cells,
        )
        sequence = tree.sequence[answer]
        claim = tree.claim[answer]
        ranked = proof.rank >= 0
        served = (sequence >= 0) & (claim & KEEPS > 0)
        _require(
            served | ~ranked, "it is proven, but the tree does not keep the status there", cells
        )
        _require((sequence >= 0) | (claim == 0), "it is CERTIFIED but holds no sequence", cells)
        self.rank_boxes(cells)

        in_core = self.least[cells] <= proof.core
        self.final = proof.core * math.exp(
            min(proof.rank[in_core].max(initial=0) / proof.gain, _MOST_EXPONENT)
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
        return self.conclusion()

    def conclusion(self) -> ProofCheck:
        """The steps, the distance and the excess that follow once every condition holds."""
        proof = self.proof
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
        proof = self.proof
        low, high = readable_box(self.design)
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
        """Work out where each box of the partition lies, and return those that are cells."""
        splits = self.proof.splits.astype(np.int64)
        roots = len(self.schedule.starts)
        self.child = roots + 2 * (np.cumsum(splits >= 0) - 1)
        whole = len(splits) == roots + 2 * (splits >= 0).sum() and (splits < len(self.error)).all()
        _require(whole and len(self.proof.rank) == (splits < 0).sum(), "the partition is no tree")
        self.root = np.arange(len(splits))
        self.levels = [np.arange(roots)]
        self.first = np.zeros((len(splits), len(self.error)), np.int64)
        self.size = np.tile(self.grid.cells, (len(splits), 1))
        while len(split := self.levels[-1][splits[self.levels[-1]] >= 0]):
            axis = splits[split]
            low = self.child[split]
            _require(self.size[split, axis] >= 2, "the partition is finer than the grid")
            for half in (low, low + 1):
                self.root[half] = self.root[split]
                self.first[half] = self.first[split]
                self.size[half] = self.size[split]
                self.size[half, axis] //= 2
            self.first[low + 1, axis] += self.size[low, axis]
            self.levels.append(np.column_stack([low, low + 1]).ravel())
        _require(sum(map(len, self.levels)) == len(splits), "the partition is no tree")
        self.half = self.size * self.grid.width / 2
        self.centre = self.grid.lower + self.first * self.grid.width + self.half
        self.splits = splits
        return np.flatnonzero(splits < 0)

    def rank_boxes(self, cells: Ints) -> None:
        """Each box's highest rank: inf for a cell without proof, -inf for one above the ceiling."""
        self.least, self.rank = np.zeros(len(self.root)), np.zeros(len(self.root))
        for (root,), own in _groups(self.root[cells, None], cells):
            P = self.P[self.schedule.starts[root]]
            half = self.half[own] + self.error
            z = self.centre[own] - self.states[self.schedule.starts[root]]
            value = _form(P, z)
            slope = 2 * (np.abs(z @ P) * half).sum(axis=1)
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
        """Multiply out the samples of a block that applies these modes from this phase."""
        plant = self.problem.plant
        n = len(self.error)
        per_sample = disturbance_of(self.problem) + sources_of(self.problem).error
        # The first n columns of `state` are the block's matrix so far, and the next is its offset.
        # Each later group of n columns is the present effect of one earlier sample's disturbance.
        state = np.eye(n, n + 1)
        steps = []
        for t, u in enumerate(modes):
            G, g = (part[u] for part in domains(self.problem))
            domain = (
                G @ state[:, :n],
                g - G @ state[:, n] - np.abs(G @ state[:, n + 1 :]).sum(axis=1),
            )
            state = plant.A[u] @ state
            state[:, n] += self.design.b[(phase + t) % self.problem.period, u]
            if per_sample.any():
                state = np.hstack([state, np.diag(per_sample)])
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
        limits = np.minimum(self.h, readable) - block.b @ self.H.T - block.disturbance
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
        proof = self.proof
        phase = self.schedule.starts[root]
        length = self.schedule.lengths[root]
        block = self.compose(phase, modes[:length])
        after = (phase + length) % self.problem.period
        self.check_path(block, cells)
        P = self.P[phase]
        A = block.A[-1]
        floor = np.maximum(self.least[cells], proof.core)
        radius = self.disturbance_radius(block, after)
        ratio = self.bound_ratio(phase, after, block, cells, floor)
        growth = np.sqrt(ratio) + radius / np.sqrt(floor)
        cycle = np.roll(self.design.cycle.modes, -phase)[np.arange(length) % self.problem.period]
        own = np.array_equal(modes[:length], cycle)
        if own:
            # The cycle's modes shrink sqrt(V) by `rate` everywhere, which bounds the growth even
            # in a cell that holds the cycle's point. `miss` is how far they are from closing.
            inverse = np.linalg.inv(np.linalg.cholesky(P))
            miss = A @ self.states[phase] + block.b[-1] - self.states[after]
            rate = np.sqrt(
                np.linalg.eigvalsh(inverse @ A.T @ self.P[after] @ A @ inverse.T)[-1] * _ROUND_UP
            )
            closes = np.abs(miss) <= self.grid.rounding * _MOST_DRIFT * length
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
        block = self.compose(phase, modes[:length])
        after = (phase + length) % self.problem.period
        rows = self.problem.H
        half = self.half[cells] + self.error
        n = len(self.error)
        inside = self.centre[cells] @ rows.T + half @ np.abs(rows.T) <= self.h[2 * n :]
        _require(inside.all(axis=1), "it reaches past the constraints", cells)
        self.check_path(block, cells)
        P = self.P[after]
        A = block.A[-1]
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
        return math.sqrt(_form(np.abs(self.P[after]), block.disturbance[-1, : len(self.error)]))

    def bound_ratio(
        self, phase: int, after: int, block: _Block, cells: Ints, floor: Floats
    ) -> Floats:
        """A bound on V(next) / max(V, floor) over each cell, as in the checker of Theorem 2.

        With ``t`` the ratio at the centre, ``excess`` bounds the quadratic ``V(next) - t V``.
        """
        P = self.P[phase]
        next_P = self.P[after]
        A = block.A[-1]
        half = self.half[cells] + self.error
        z = self.centre[cells] - self.states[phase]
        next_z = self.centre[cells] @ A.T + block.b[-1] - self.states[after]
        value, next_value = _form(P, z), _form(next_P, next_z)
        t = next_value / np.maximum(value, _form(np.abs(P), self.half[cells]) / 4)
        slope = next_z @ next_P @ A - t[:, None] * (z @ P)
        M = A.T @ next_P @ A - t[:, None, None] * P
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
        most = np.minimum(most, _MOST_RANK)
        A = block.A[-1]
        spread = block.disturbance[-1, : len(self.error)] + self.error
        width = self.problem.upper - self.problem.lower
        image = self.centre[cells] @ A.T + block.b[-1]
        half = self.half[cells] + self.error
        reach = half @ np.abs(A.T) + spread
        # Any directions would be sound; these are the normals of the image's faces.
        normals = np.linalg.pinv(A * width / width[:, None]) / width
        thickness = half @ np.abs(normals @ A).T + np.abs(normals) @ spread
        # Walk down the next root's partition. Each pair (k, box) is a cell and a box that its
        # image may touch. A pair is dropped once the box holds no rank that is too high.
        for k in np.array_split(np.arange(len(cells)), len(cells) // _SLAB + 1):
            box = np.full(len(k), (root + 1) % len(self.schedule.starts))
            while len(k):
                high = self.rank[box] > most[k]
                k, box = k[high], box[high]
                axis = self.splits[box]
                leaf = axis < 0
                found = k[leaf]
                # A cell is clear of the image if one of those directions separates the two.
                distance = np.abs((self.centre[box[leaf]] - image[found]) @ normals.T)
                apart = distance > thickness[found] + self.half[box[leaf]] @ np.abs(normals.T)
                unproven = self.rank[box[leaf]] == np.inf
                _require(
                    apart.any(axis=1) | ~unproven,
                    "its sequence can lead to an unproven cell",
                    cells[found],
                )
                _require(apart.any(axis=1), reason, cells[found])
                # Go on into those halves of the other boxes that the image reaches.
                k, box, axis = k[~leaf], box[~leaf], axis[~leaf]
                beyond = image[k, axis] - self.centre[box, axis]
                low = ~(beyond > reach[k, axis])
                high = ~(beyond < -reach[k, axis])
                k = np.concatenate([k[low], k[high]])
                box = np.concatenate([self.child[box[low]], self.child[box[high]] + 1])

    def widen_distance(self, phase: int, block: _Block) -> None:
        """Follow the final level set of V through a block that can start in it.

        The core counts too: at the stated step a run may only just have entered it.
        """
        points = self.states[(phase + 1 + np.arange(len(block.A))) % self.problem.period]
        extent = np.sqrt(self.final * _form(np.linalg.inv(self.P[phase]), block.A))
        off = (
            np.abs(block.A @ self.states[phase] + block.b - points)
            + block.disturbance[:, : len(self.error)]
        )
        core = np.sqrt(self.proof.core * np.diag(np.linalg.inv(self.P[phase])))
        self.distance = np.max([self.distance, core, *(off + extent)], axis=0)
