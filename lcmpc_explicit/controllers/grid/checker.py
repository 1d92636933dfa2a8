"""Recheck a proof from the plant and the stored arrays, in plain NumPy.

The letters (a) to (h) are the conditions of Theorem 2 in docs/guarantees.md. Every test is
written so that NaN fails it. Many cells' states are the columns of one array, (n, M).
"""

import itertools
import math
import threading

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.bounds.dead_time import disturbance_of
from lcmpc_explicit.bounds.domains import domains
from lcmpc_explicit.controllers.check import ProofCheck
from lcmpc_explicit.controllers.grid.proof import Proof
from lcmpc_explicit.controllers.grid.trap import cells_between, image_spans, trap
from lcmpc_explicit.controllers.nominal.excess import excess_in_cells, excess_under_any_mode
from lcmpc_explicit.controllers.nominal.margins import between_rails, level_error, state_error
from lcmpc_explicit.design import Design
from lcmpc_explicit.problem import flow_of, sources_of
from lcmpc_explicit.problem.views import constraint_names
from lcmpc_explicit.threads import share_out

_SLAB = 2**16  # cells checked at once
_ROUND_UP = 1 + 1e-11  # outweighs float64 rounding in the bounds on V


class _ConditionError(Exception):
    """Carries the phase, the cell's index and the reason."""


def check_proof(design: Design, proof: Proof, jobs: int = 2) -> ProofCheck:
    """Decide whether every CERTIFIED answer of ``proof`` is true of ``design``'s plant."""
    if fault := sources_of(design.problem).fault:
        return ProofCheck(False, fault)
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


def _dots(a: Floats, b: Floats) -> Floats:
    return np.einsum("ik,ik->k", a, b)


def _require(ok: Bools | np.bool_ | bool, phase: int, index: Ints, reason: str) -> None:
    if not np.all(ok):
        raise _ConditionError(phase, index.reshape(len(index), -1)[:, np.argmin(ok)], reason)


class _Checker:
    def __init__(self, design: Design, proof: Proof) -> None:
        self.design, self.proof, self.grid = design, proof, proof.grid
        self.problem, self.cycle = design.problem, design.cycle
        self.P = (design.P + design.P.transpose(0, 2, 1)) / 2
        self.error = state_error(design, self.grid)
        self.half = self.grid.width / 2 + self.error  # a cell and all true states read into it
        self.disturbance = disturbance_of(self.problem)
        self.steers_in_core = bool(self.disturbance.any()) and proof.basin == 0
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
        for failure in share_out(jobs, lambda slab: self.check_slab(*slab), slabs):
            if failure:
                raise failure
        if proof.basin:
            self.highest = max(self.highest, 2 * proof.gain * math.log(self.basin_outer))
        steps = math.ceil(max(self.highest - proof.gain * math.log(proof.core), 0))
        steps += self.problem.hardware.delay + bool(self.disturbance.any())
        radius = 0.0
        if self.disturbance.any():
            radius = max(self.core_image, self.core_reach)
            radius *= math.exp(min(self.core_rank / proof.gain / 2, 700))
        reach = radius * np.sqrt(np.einsum("jii->ji", np.linalg.inv(self.P))).max(axis=0)
        distance = np.minimum(reach, self.grid.upper - self.grid.lower)
        if self.steers_in_core and len(cells := self.cells_under(radius**2)):
            trapped, more = trap(self.design, proof, cells)
            distance, steps = np.minimum(distance, trapped), steps + more
        excess = dict(zip(constraint_names(self.problem), self.excess.tolist(), strict=True))
        if self.problem.hardware.delay and not self.problem.between_samples:
            # The sample in force at a first answer can be of any mode.
            for name, most in (excess_under_any_mode(self.design) or {}).items():
                excess[name] = max(excess[name], most)
        return ProofCheck(
            valid=True,
            message="every condition holds",
            max_steps=steps,
            distance=tuple(distance.tolist()),
            excess=excess if flow_of(self.problem) else None,
        )

    def cells_under(self, level: float) -> Ints:
        """The proven cells of all phases in which V can be this low, as `trap` takes them."""
        found = []
        for j, rank in enumerate(self.proof.rank):
            index = np.array(np.unravel_index(cells := np.flatnonzero(rank >= 0), self.grid.cells))
            found.append(j * self.grid.size + cells[~(self.levels(j, index)[0] > level)])
        return np.concatenate(found)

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
            drift[j] += math.sqrt(_form(np.abs(self.P[after]), sources_of(self.problem).error))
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
            self.check_rails(j, where[j], states[j, :, None], extent[: len(P)])
            _require(self.core_image <= self.basin_inner, j, where[j], "the core leaves the basin")

    def check_rails(self, j: int, index: Ints, x: Floats, extent: Floats) -> None:
        """(g): no reading on a rail of the ADC is CERTIFIED, or follows a state that is."""
        low, high = (self.readable[0] + extent)[:, None], (self.readable[1] - extent)[:, None]
        _require(
            ((x > low) & (x < high)).all(axis=0),
            j,
            index,
            "it is CERTIFIED where the ADC can be on a rail",
        )

    def check_between(self, j: int, u: int, index: Ints, x: Floats, proven: Bools) -> None:
        """(h): bound the excess between samples; in an unproven cell only the basin counts."""
        radius = np.where(proven, np.inf, self.basin_outer)
        excess = excess_in_cells(self.design, j, u, x, self.half, radius)
        allowed = 0 if self.problem.between_samples else np.finfo(float).max
        _require(
            (excess <= allowed).all(axis=0),
            j,
            index,
            f"mode {u} can break the constraints between samples",
        )
        with self.lock:
            self.excess = np.maximum(self.excess, excess.max(axis=1))

    def check_domain(self, j: int, u: int, index: Ints, x: Floats, proven: Bools) -> None:
        """Theorem 7: the cell lies in its mode's domain, or is unproven and the basin does."""
        G, g = (part[u] for part in domains(self.problem))
        of_cell = G @ x <= (g - np.abs(G) @ self.half)[:, None]
        extent = self.basin_outer * np.sqrt(_form(np.linalg.inv(self.P[j]), G))
        of_basin = np.outer(G @ self.cycle.states[j] + extent <= g, ~proven)
        _require((of_cell | of_basin).all(axis=0), j, index, f"mode {u} can break [conduction]")

    def centres(self, index: Ints) -> Floats:
        return self.grid.lower[:, None] + (index + 0.5) * self.grid.width[:, None]

    def levels(self, j: int, index: Ints) -> tuple[Floats, Floats]:
        """Bounds on V over each of these cells."""
        half, P = self.half, self.P[j]
        z = self.centres(index) - self.cycle.states[j, :, None]
        value, slope, curve = _dots(Pz := P @ z, z), 2 * half @ np.abs(Pz), _form(np.abs(P), half)
        least = (
            np.maximum(value - slope, np.maximum(np.sqrt(value) - np.sqrt(curve), 0) ** 2)
            / _ROUND_UP
        )
        most = (value + slope + curve) * _ROUND_UP
        return least, most

    def check_cells(self, j: int, cells: Ints) -> None:
        proof = self.proof
        cells = cells[np.argsort(proof.mode[j, cells], kind="stable")]
        index = np.array(np.unravel_index(cells, self.grid.cells))
        least, most = self.levels(j, index)
        mode, proven = proof.mode[j, cells], proof.rank[j, cells] >= 0
        in_basin = ~(least > self.basin_outer**2) & (proof.basin > 0)
        used = proven | in_basin
        known = (mode >= 0) & (mode < len(self.problem.plant.A))
        _require(known | ~used, j, index, "it is CERTIFIED but holds no valid mode")
        obeys = (least > proof.core) | (mode == self.cycle.modes[j]) | self.steers_in_core
        _require(
            obeys | ~used, j, index, "it touches the core but not with the cycle's mode"
        )  # (b)
        ends = np.searchsorted(mode, np.arange(len(self.problem.plant.A) + 1))
        for u, (first, stop) in enumerate(itertools.pairwise(ends)):
            k = (
                slice(first, stop)
                if used[first:stop].all()
                else first + np.flatnonzero(used[first:stop])
            )
            if len(cells[k]):
                self.check_mode(
                    j, u, proof.rank[j, cells[k]], index[:, k], least[k], most[k], in_basin[k]
                )

    def bound_ratio(self, j: int, u: int, x: Floats, floor: Floats, least_divisor: float) -> Floats:
        """A bound on V(next) / V over the states of each cell whose V is at least ``floor``.

        For any t, V(next) - t V is a quadratic that can be bounded over the cell. We take for t the
        ratio at the centre, with V there raised to ``least_divisor``.
        """
        after, A, half = (j + 1) % len(self.P), self.problem.plant.A[u], self.half
        z = x - self.cycle.states[j, :, None]
        z_next = A @ x + (self.design.b[j, u] - self.cycle.states[after])[:, None]
        P, S = self.P[j], A.T @ self.P[after] @ A
        value, value_next = _dots(Pz := P @ z, z), _dots(pulled := self.P[after] @ z_next, z_next)
        t = value_next / np.maximum(value, least_divisor)
        excess = value_next - t * value + 2 * half @ np.abs(A.T @ pulled - t * Pz)
        for i, k in zip(*np.triu_indices(len(P)), strict=True):
            entry = S[i, k] - t * P[i, k]
            excess += (np.maximum(entry, 0) if i == k else 2 * np.abs(entry)) * (half[i] * half[k])
        return (t + np.maximum(excess, 0) / floor) * _ROUND_UP

    def check_mode(
        self, j: int, u: int, rank: Ints, index: Ints, least: Floats, most: Floats, basin: Bools
    ) -> None:
        proof, core, x = self.proof, self.proof.core, self.centres(index)
        # The first t does not depend on the core, so a larger core can only tighten this bound.
        # Proofs of format 1 were ranked with the second.
        floor = np.maximum(least, core)
        divisor = float(_form(np.abs(self.P[j]), self.grid.width)) / 16
        ratio = self.bound_ratio(j, u, x, floor, divisor)
        if (near := least < max(core, divisor)).any():
            ratio[near] = np.minimum(
                ratio[near], self.bound_ratio(j, u, x[:, near], floor[near], core)
            )
        if u == self.cycle.modes[j]:
            ratio = np.minimum(ratio, self.contraction)
        growth = np.sqrt(ratio) + self.disturbance_radius / np.sqrt(floor)
        rank_step = 2 * proof.gain * np.log(growth) + 1
        reach = growth * np.minimum(np.sqrt(most), self.basin_outer)
        stays = (most <= core) | ((rank_step <= 0) & (reach <= self.basin_inner))
        _require(stays | ~basin, j, index, f"mode {u} does not keep the state in the basin")  # (f)
        if (proven := rank >= 0).any():
            k = slice(None) if proven.all() else proven
            self.check_safety(j, u, index[:, k], x[:, k])
            self.check_ranks(j, u, rank[k], index[:, k], least[k], most[k], growth[k], rank_step[k])
        self.check_domain(j, u, index, x, proven)
        if flow_of(self.problem):
            self.check_between(j, u, index, x, proven)

    def check_safety(self, j: int, u: int, index: Ints, x: Floats) -> None:
        """(c) and (g) for proven cells."""
        grid, A = self.grid, self.problem.plant.A[u]
        self.check_rails(j, index, x, grid.width / 2)
        if self.problem.hardware.delay:
            H, h, extent = self.H, self.h, self.half
        else:
            H, h, extent = self.problem.H, self.problem.h, grid.width / 2 + grid.rounding
        _require(
            (H @ x <= (h - np.abs(H) @ extent)[:, None]).all(axis=0),
            j,
            index,
            "it reaches past the constraints",
        )
        room = (
            self.h
            - self.H @ self.design.b[j, u]
            - np.abs(self.H @ A) @ self.half
            - np.abs(self.H) @ self.disturbance
        )
        _require(
            (self.H @ A @ x <= room[:, None]).all(axis=0),
            j,
            index,
            f"mode {u} can break the constraints",
        )

    def check_ranks(
        self,
        j: int,
        u: int,
        rank: Ints,
        index: Ints,
        least: Floats,
        most: Floats,
        growth: Floats,
        rank_step: Floats,
    ) -> None:
        """(d) and (e) for proven cells."""
        proof, core = self.proof, self.proof.core
        farthest = np.maximum(
            growth * np.sqrt(np.maximum(most, core * self.steers_in_core)), self.core_image
        )
        absorbed = farthest <= self.basin_inner  # these land where the basin test holds
        free, next_rank = ~absorbed if absorbed.any() else slice(None), np.zeros_like(rank)
        ranks, lowest, highest = proof.rank[(j + 1) % len(self.P)], 0, 0
        first, last = image_spans(self.design, self.grid, j, u, index[:, free])
        on_grid = ((first >= 0) & (last < np.array(self.grid.cells)[:, None])).all(axis=0)
        _require(on_grid, j, index[:, free], f"mode {u} can leave the table")
        for touched in cells_between(self.grid, first, last):
            found = ranks[touched]
            lowest, highest = np.minimum(lowest, found), np.maximum(highest, found)
        _require(lowest >= 0, j, index[:, free], f"mode {u} can lead to an unproven cell")
        next_rank[free] = highest
        falls = ((least if self.disturbance.any() else most) <= core) | (
            rank >= rank_step + next_rank
        )
        _require(falls, j, index, f"its rank is too low for where mode {u} leads")
        score, in_core = float((proof.gain * np.log(most) + rank).max()), least <= core
        with self.lock:
            self.highest = max(self.highest, score)
            self.core_rank = max(self.core_rank, int(next_rank[in_core].max(initial=0)))
            self.core_reach = max(self.core_reach, float(farthest[in_core].max(initial=0)))
