"""Run a controller and exact MPC from the same starts, and record what became of each run."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.controllers.check import ProofCheck
from lcmpc_explicit.controllers.law import Law, Status
from lcmpc_explicit.controllers.nominal.online import ExactLaw
from lcmpc_explicit.controllers.runs import Runs, run_loops
from lcmpc_explicit.controllers.scenario import Bench

_BATCH = 2**22  # simulated steps held in memory at once


class Outcomes(NamedTuple):
    """Each field has an entry for each run."""

    counted: Bools  # its first answer had the status that the runs are about
    violations: Bools
    left_table: Bools
    lost_status: Bools
    not_locked: Bools
    cost: Floats
    exact_cost: Floats
    settling: Floats
    exact_settling: Floats


def run_side_by_side(
    controller: Law,
    exact: ExactLaw,
    bench: Bench,
    x: Floats,
    phase: Ints,
    steps: int,
    proven: bool,
    proof: ProofCheck | None,
) -> Outcomes:
    """Exact MPC runs on the ideal bench."""
    ideal, disturbed = (
        Bench(exact.design.problem, None, 0),
        bench.problem.hardware.disturbance.any(),
    )

    def converged(runs: Runs) -> Bools:
        if not disturbed:
            return runs.locked
        # Under a disturbance no run locks on for good; a proof claims a distance instead.
        distance = np.array(proof.distance if proof else np.inf)
        return np.asarray((np.abs(runs.error[:, -1]) <= distance).all(axis=1))

    parts = []
    for batch in np.array_split(np.arange(len(x)), len(x) * steps // _BATCH + 1):
        runs = run_loops(controller, bench, x[batch], phase[batch], steps)
        reference = run_loops(exact, ideal, x[batch], phase[batch], steps)
        adrift = ~converged(runs) & ~runs.stopped
        # A slow run is no fault: give it far longer before calling it one.
        longer = min(max(8 * steps, 2 * (proof.max_steps or 0) if proof else 0), 200_000)
        for slow in np.array_split(np.flatnonzero(adrift), adrift.sum() * longer // _BATCH + 1):
            again = run_loops(controller, bench, x[batch[slow]], phase[batch[slow]], longer)
            adrift[slow] = ~converged(again) | again.violated
        parts.append(
            Outcomes(
                # A measurement error can put the first reading outside what is served.
                counted=runs.status[:, 0] <= (Status.CERTIFIED if proven else Status.UNCERTIFIED),
                violations=runs.violated,
                left_table=runs.stopped,
                lost_status=(runs.status != Status.CERTIFIED).any(axis=1) & proven,
                not_locked=adrift,
                cost=runs.cost,
                exact_cost=reference.cost,
                settling=runs.settling,
                exact_settling=reference.settling,
            )
        )
    return Outcomes._make(np.concatenate(field) for field in zip(*parts, strict=True))
