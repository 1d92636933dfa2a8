"""Recheck a proof from the plant and the stored arrays, in plain NumPy.

The letters (a) to (h) are the conditions of Theorem 2 in docs/guarantees.md. Every test is
written so that NaN fails it.
"""

from __future__ import annotations

import itertools
import math
import threading
from dataclasses import dataclass, field

import numpy as np
from joblib import Parallel, delayed

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.certify.excess import excess_in_cells
from lcmpc_explicit.certify.proof import Proof, between_rails, level_error, state_error
from lcmpc_explicit.design import Design
from lcmpc_explicit.problem import flow_of
from lcmpc_explicit.problem.views import constraint_names

_SLAB = 2**14  # cells checked at once
_ROUND_UP = 1 + 1e-11  # outweighs float64 rounding in the bounds on V


@dataclass(frozen=True)
class ProofCheck:
    """The checker's verdict and, for a valid proof, the bounds that follow from it.

    Attributes
    ----------
    valid : bool
    message : str
        For an invalid proof, the cell and the condition that it breaks.
    phase, cell : int, tuple of int
        Where the proof fails; None if it does not.
    max_steps : int
        The most steps from any CERTIFIED state to the core; under a disturbance, to a cell
        that touches it.
    distance : tuple of float
        How near the cycle each state ends; zeros unless there is a disturbance.
    excess : dict
        For each constraint, the most by which a CERTIFIED run can pass it between two samples.
        None for a discrete-time plant, a table of format 1, and a proof of nothing.
    """

    valid: bool
    message: str
    phase: int | None = None
    cell: tuple[int, ...] | None = None
    max_steps: int | None = None
    distance: tuple[float, ...] | None = None
    excess: dict[str, float] | None = field(default=None, hash=False)


class _ConditionError(Exception):
    """Carries the phase, the cell's index and the reason."""


def check_proof(design: Design, proof: Proof, jobs: int = -1) -> ProofCheck:
    """Decide whether every CERTIFIED answer of ``proof`` is true of ``design``'s plant."""
    try:
        with np.errstate(all="ignore"):
            return _Checker(design, proof).run(jobs)
    except _ConditionError as failure:
        phase, index, reason = failure.args
        cell = tuple(map(int, index))
        centre = ", ".join(f"{value:.6g}" for value in proof.grid.centers(index))
        return ProofCheck(False, f"phase {phase}, cell {cell} at ({centre}): {reason}", phase, cell)


def _form(M: Floats, z: Floats) -> Floats:
    return ((z @ M) * z).sum(axis=-1)


def _require(ok: Bools | np.bool_ | bool, phase: int, index: Ints, reason: str) -> None:
    if not np.all(ok):
        raise _ConditionError(phase, np.atleast_2d(index)[np.argmin(ok)], reason)


class _Checker:
    def __init__(self, design: Design, proof: Proof) -> None:
        self.design, self.proof, self.grid = design, proof, proof.grid
        self.problem, self.cycle = design.problem, design.cycle
        self.P = (design.P + design.P.transpose(0, 2, 1)) / 2
        self.error = state_error(design, self.grid)
        self.half = self.grid.width / 2 + self.error  # a cell and all true states read into it
        self.disturbance = self.problem.hardware.disturbance
        eye = np.eye(len(self.half))
        self.H = np.vstack([eye, -eye, self.problem.H])
        self.h = np.concatenate([self.problem.upper, -self.problem.lower, self.problem.h])
        self.readable = between_rails(design, self.grid)
        self.highest = -np.inf  # of gain * log(V) + rank over the proven cells
        self.core_rank = 0  # the highest rank that follows a cell of the core
        self.core_reach = 0.0  # the highest sqrt(V) that does
        self.excess = np.zeros(len(self.h))
        self.lock = threading.Lock()  # of these four maxima

    def run(self, jobs: int) -> ProofCheck:
        proof = self.proof
        if proof.basin == 0 and (proof.rank < 0).all():
            return ProofCheck(True, "nothing is claimed", None, None, 0, (0.0,) * len(self.half))
        self.check_cycle()
        slabs = itertools.product(range(len(self.P)), range(0, self.grid.size, _SLAB))
        for failure in Parallel(jobs, "threading")(
            delayed(self.check_slab)(*slab) for slab in slabs
        ):
            if failure:
                raise failure
        if proof.basin:
            self.highest = max(self.highest, 2 * proof.gain * math.log(self.basin_outer))
        steps = math.ceil(max(self.highest - proof.gain * math.log(proof.core), 0))
        radius = 0.0
        if self.disturbance.any():
            radius = max(self.core_image, self.core_reach)
            radius *= math.exp(min(self.core_rank / proof.gain / 2, 700))
        reach = radius * np.sqrt(np.einsum("jii->ji", np.linalg.inv(self.P))).max(axis=0)
        distance = np.minimum(reach, self.grid.upper - self.grid.lower)
        excess = dict(zip(constraint_names(self.problem), self.excess.tolist(), strict=True))
        return ProofCheck(
            valid=True,
            message="every condition holds",
            max_steps=steps,
            distance=tuple(distance.tolist()),
            excess=excess if flow_of(self.problem) else None,
        )

    def check_slab(self, j: int, start: int) -> _ConditionError | None:
        """The failure is returned, so that the first is reported whichever thread finds one."""
        cells = np.arange(start, min(start + _SLAB, self.grid.size))
        try:
            with np.errstate(all="ignore"):
                self.check_cells(
                    j, cells if self.proof.basin else cells[self.proof.rank[j, cells] >= 0]
                )
        except _ConditionError as failure:
            return failure
        return None

    def check_cycle(self) -> None:
        """(a): the cycle is one of this plant, its modes contract V, and the basin fits."""
        proof, A, states = self.proof, self.problem.plant.A, self.cycle.states
        where = self.grid.index(np.nan_to_num(states))
        levels = (proof.gain, proof.core)
        sane = all(0 < value < np.inf for value in levels) and 0 <= proof.basin < np.inf
        _require(sane, 0, where[0], "the gain, the core or the basin is not a positive number")
        self.contraction, self.disturbance_radius, drift = 0.0, 0.0, np.zeros(len(states))
        for j, P in enumerate(self.P):
            _require(np.linalg.eigvalsh(P)[0] > 0, j, where[j], "P is not positive definite")
        for j, u in enumerate(self.cycle.modes):
            after = (j + 1) % len(states)
            root = np.linalg.inv(np.linalg.cholesky(self.P[j]))
            rate = np.linalg.eigvalsh(root @ A[u].T @ self.P[after] @ A[u] @ root.T)[-1] * _ROUND_UP
            _require(rate < 1, j, where[j], "the cycle's mode does not lower the terminal cost")
            miss = A[u] @ states[j] + self.design.b[j, u] - states[after]
            closes = np.abs(miss) <= self.grid.rounding * 1e-3
            _require(bool(closes.all()), j, where[j], "the cycle is not a cycle of this plant")
            drift[j] = math.sqrt(_form(self.P[after], miss))
            self.contraction = max(self.contraction, rate)
            self.disturbance_radius = max(
                self.disturbance_radius, math.sqrt(_form(np.abs(self.P[after]), self.disturbance))
            )
        self.disturbance_radius += drift.max()
        self.core_image = math.sqrt(self.contraction * proof.core) + self.disturbance_radius
        holds = self.disturbance.any() or self.core_image <= math.sqrt(proof.core)
        _require(holds, 0, where[0], "the core is too small to outweigh rounding")

        test_error = level_error(self.design, self.grid, proof.integer_basin)
        # True states within the inner radius pass the basin test, and none beyond the outer does.
        self.basin_inner = math.sqrt(proof.basin) - test_error
        self.basin_outer = math.sqrt(proof.basin) + test_error
        for j, P in enumerate(self.P if proof.basin else []):
            extent = self.basin_outer * np.sqrt(_form(np.linalg.inv(P), self.H))
            fits = self.H @ states[j] + extent + np.abs(self.H) @ self.error <= self.h
            _require(bool(fits.all()), j, where[j], "the basin reaches past the constraints")
            self.check_rails(j, where[j], states[j], extent[: len(P)])
            _require(self.core_image <= self.basin_inner, j, where[j], "the core leaves the basin")

    def check_rails(self, j: int, index: Ints, x: Floats, extent: Floats) -> None:
        """(g): no reading on a rail of the ADC is CERTIFIED, or follows a state that is."""
        clear = ((x - extent > self.readable[0]) & (x + extent < self.readable[1])).all(axis=-1)
        _require(clear, j, index, "it is CERTIFIED where the ADC can be on a rail")

    def check_between(self, j: int, u: int, index: Ints, proven: Bools) -> None:
        """(h): bound the excess between samples; in an unproven cell only the basin counts."""
        x, radius = self.grid.centers(index), np.where(proven, np.inf, self.basin_outer)
        excess = excess_in_cells(self.design, j, u, x, self.half, radius)
        allowed = 0 if self.problem.between_samples else np.finfo(float).max
        reason = f"mode {u} can break the constraints between samples"
        _require((excess <= allowed).all(axis=1), j, index, reason)
        with self.lock:
            self.excess = np.maximum(self.excess, excess.max(axis=0))

    def check_cells(self, j: int, cells: Ints) -> None:
        proof, half, P = self.proof, self.half, self.P[j]
        index = self.grid.unflatten(cells)
        z = self.grid.centers(index) - self.cycle.states[j]
        value, slope, curve = _form(P, z), 2 * np.abs(z @ P) @ half, _form(np.abs(P), half)
        least = (
            np.maximum(value - slope, np.maximum(np.sqrt(value) - np.sqrt(curve), 0) ** 2)
            / _ROUND_UP
        )
        most = (value + slope + curve) * _ROUND_UP
        mode, proven = proof.mode[j, cells], proof.rank[j, cells] >= 0
        in_basin = ~(least > self.basin_outer**2) & (proof.basin > 0)
        used = proven | in_basin
        known = (mode >= 0) & (mode < len(self.problem.plant.A))
        _require(known | ~used, j, index, "it is CERTIFIED but holds no valid mode")
        obeys = (least > proof.core) | (mode == self.cycle.modes[j])
        _require(
            obeys | ~used, j, index, "it touches the core but not with the cycle's mode"
        )  # (b)
        for u in np.unique(mode[used]):
            k = used & (mode == u)
            self.check_mode(j, int(u), cells[k], index[k], least[k], most[k], in_basin[k])
            if flow_of(self.problem):
                self.check_between(j, int(u), index[k], proven[k])

    def bound_ratio(self, j: int, u: int, x: Floats, floor: Floats, least_divisor: float) -> Floats:
        """A bound on V(next) / V over the states of each cell whose V is at least ``floor``.

        For any t, V(next) - t V is a quadratic that can be bounded over the cell. We take for t the
        ratio at the centre, with V there raised to ``least_divisor``.
        """
        after, A, half = (j + 1) % len(self.P), self.problem.plant.A[u], self.half
        z = x - self.cycle.states[j]
        z_next = x @ A.T + self.design.b[j, u] - self.cycle.states[after]
        P, S = self.P[j], A.T @ self.P[after] @ A
        value, value_next = _form(P, z), _form(self.P[after], z_next)
        t = value_next / np.maximum(value, least_divisor)
        slope = z_next @ self.P[after] @ A - t[:, None] * (z @ P)
        M = S - t[:, None, None] * P
        M = np.where(np.eye(len(P), dtype=bool), np.maximum(M, 0), np.abs(M))
        excess = value_next - t * value + 2 * np.abs(slope) @ half + M @ half @ half
        return (t + np.maximum(excess, 0) / floor) * _ROUND_UP

    def check_mode(
        self, j: int, u: int, cells: Ints, index: Ints, least: Floats, most: Floats, basin: Bools
    ) -> None:
        proof, grid, half, core = self.proof, self.grid, self.half, self.proof.core
        after, A = (j + 1) % len(self.P), self.problem.plant.A[u]
        x, floor = grid.centers(index), np.maximum(least, core)
        image = x @ A.T + self.design.b[j, u]

        # The first t does not depend on the core, so a larger core can only tighten this bound.
        # Proofs of format 1 were ranked with the second.
        divisor = float(_form(np.abs(self.P[j]), grid.width)) / 16
        ratio, near = self.bound_ratio(j, u, x, floor, divisor), least < max(core, divisor)
        ratio[near] = np.minimum(ratio[near], self.bound_ratio(j, u, x[near], floor[near], core))
        if u == self.cycle.modes[j]:
            ratio = np.minimum(ratio, self.contraction)
        growth = np.sqrt(ratio) + self.disturbance_radius / np.sqrt(floor)
        rank_step = 2 * proof.gain * np.log(growth) + 1
        reach = growth * np.minimum(np.sqrt(most), self.basin_outer)
        stays = (most <= core) | ((rank_step <= 0) & (reach <= self.basin_inner))
        _require(stays | ~basin, j, index, f"mode {u} does not keep the state in the basin")  # (f)

        k = proof.rank[j, cells] >= 0
        index, x, image, least, most = index[k], x[k], image[k], least[k], most[k]
        rank, growth, rank_step = proof.rank[j, cells[k]].astype(np.int64), growth[k], rank_step[k]
        if not k.any():
            return
        self.check_rails(j, index, x, grid.width / 2)
        if self.problem.hardware.delay:
            H, h, extent = self.H, self.h, half
        else:
            H, h, extent = self.problem.H, self.problem.h, grid.width / 2 + grid.rounding
        inside = (x @ H.T + np.abs(H) @ extent <= h).all(axis=1)
        _require(inside, j, index, "it reaches past the constraints")  # (c)
        spread = np.abs(self.H @ A) @ half + np.abs(self.H) @ self.disturbance
        safe = (image @ self.H.T + spread <= self.h).all(axis=1)
        _require(safe, j, index, f"mode {u} can break the constraints")  # (c)

        farthest = np.maximum(growth * np.sqrt(most), self.core_image)
        free = ~(farthest <= self.basin_inner)  # the others land where the basin test holds
        spread = np.abs(A) @ half + self.disturbance + self.error
        first = np.floor((image[free] - spread - grid.lower) / grid.width)
        last = np.floor((image[free] + spread - grid.lower) / grid.width)
        on_grid = ((first >= 0) & (last < grid.cells)).all(axis=1)
        _require(on_grid, j, index[free], f"mode {u} can leave the table")  # (d)
        first, last = first.astype(np.int64), last.astype(np.int64)
        ranks, lowest, next_rank = proof.rank[after].reshape(grid.cells), 0, np.zeros_like(rank)
        for offset in np.ndindex(*((last - first).max(axis=0, initial=0) + 1)):
            found = ranks[tuple(np.minimum(first + offset, last).T)]
            lowest, next_rank[free] = np.minimum(lowest, found), np.maximum(next_rank[free], found)
        _require(lowest >= 0, j, index[free], f"mode {u} can lead to an unproven cell")  # (d)
        falls = ((least if self.disturbance.any() else most) <= core) | (
            rank >= rank_step + next_rank
        )
        _require(falls, j, index, f"its rank is too low for where mode {u} leads")  # (e)
        highest, in_core = float((proof.gain * np.log(most) + rank).max()), least <= core
        with self.lock:
            self.highest = max(self.highest, highest)
            self.core_rank = max(self.core_rank, int(next_rank[in_core].max(initial=0)))
            self.core_reach = max(self.core_reach, float(farthest[in_core].max(initial=0)))
