"""Verify a controller: recheck its proof, then hold it against exact MPC."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import numpy as np

from lcmpc_explicit.arguments import require_count
from lcmpc_explicit.arrays import Bools, Floats, Ints
from lcmpc_explicit.certify.checker import ProofCheck
from lcmpc_explicit.certify.costs import ratio_of_sums
from lcmpc_explicit.certify.excess import excess_under_any_mode
from lcmpc_explicit.control.policy import Policy, Status, blank_memory
from lcmpc_explicit.cycle.diagnosis import breaches
from lcmpc_explicit.errors import TableError
from lcmpc_explicit.exact.sampling import draw_feasible, draw_states
from lcmpc_explicit.problem import Hardware
from lcmpc_explicit.store.reader import Store
from lcmpc_explicit.store.warnings import proof_advice
from lcmpc_explicit.table import Table, laws_of, open_table
from lcmpc_explicit.verify.agreement import compare_answers
from lcmpc_explicit.verify.loop import Runs, run_loops
from lcmpc_explicit.verify.online import ExactPolicy
from lcmpc_explicit.verify.run import count_steps
from lcmpc_explicit.verify.scenario import Bench
from lcmpc_explicit.verify.verdict import Verification

_BATCH = 2**22  # simulated steps held in memory at once
_FAULTS = {
    "violations": "violate a constraint",
    "left_table": "leave the table",
    "lost_status": "lose the CERTIFIED status",
    "not_locked": "never lock on to the cycle",
}


def verify_table(
    table: Table | str | os.PathLike[str],
    *,
    controller: str | None = None,
    samples: int = 10_000,
    runs: int = 300,
    steps: int | None = None,
    seed: int = 0,
) -> Verification:
    """Recheck a controller's proof, and compare it with exact MPC, singly and in closed loop.

    A proven controller is run from CERTIFIED states only; the rest count against its coverage.

    Parameters
    ----------
    table : Table or path
    controller : str, optional
        By default "certified", or "nearest" for a table without a proof.
    samples : int
        States at which single answers are compared.
    runs, steps : int
        The closed-loop runs and their length; by default long enough to settle.
    seed : int
    """
    if isinstance(table, str | os.PathLike):
        path = table
        try:
            table = open_table(path)
        except TableError:
            # If the damage makes a proof false, say where; that is more use than "damaged".
            if rejected := _rejection(Table(Store(path, strict=False)), controller, seed):
                return rejected
            raise
    if rejected := _rejection(table, controller, seed):
        return rejected
    laws = laws_of(table)
    laws.store.audit()
    policy = laws.policy(controller or laws.default_kind)
    return verify_policy(table, policy, samples=samples, runs=runs, steps=steps, seed=seed)


def _rejection(table: Table, controller: str | None, seed: int) -> Verification | None:
    kind = controller or laws_of(table).default_kind
    if kind not in ("certified", "tree") or (check := table.check_proof(kind)).valid:
        return None
    failures = [f"the proof is invalid at {check.message}"]
    advice = ["do not deploy this table; build it again"]
    return Verification(table.path, kind, seed, failures, advice, 0, None, check, None, {}, {}, [])


def verify_policy(
    table: Table,
    policy: Policy,
    *,
    samples: int = 10_000,
    runs: int = 300,
    steps: int | None = None,
    seed: int = 0,
    max_bytes: int | None = None,
) -> Verification:
    """Measure ``policy``, one of the table's laws or its export, whose proof has been checked."""
    design, kind = table.design, policy.kind
    bench = Bench(design.problem, None, seed)
    steps, rng = count_steps(design, bench, steps), np.random.default_rng(seed)
    require_count(samples, "samples")
    require_count(runs, "runs")
    figures, proof = None, None
    if kind in ("certified", "tree"):
        figures = laws_of(table).figures(kind, max_bytes)
        bounds = {"max_steps": figures["max_steps"], "distance": tuple(figures["distance"])}
        proof = ProofCheck(True, "every condition holds", **bounds, excess=figures.get("excess"))

    exact = ExactPolicy(replace(design, problem=design.problem.replace(hardware=Hardware())))
    agreement = compare_answers(
        policy, exact.solver, *draw_states(exact.solver.model, samples, rng)
    )
    x, phase = draw_feasible(exact.solver, max(samples, runs), rng)
    status = policy.decide(x, phase, blank_memory(policy, len(x)))[1]
    coverage = float((status == Status.CERTIFIED).mean())
    proven = proof is not None or coverage > 0
    starts = np.flatnonzero(status == (Status.CERTIFIED if proven else Status.UNCERTIFIED))[:runs]
    x, phase = x[starts], phase[starts]
    found = _closed_loop(policy, exact, bench, x, phase, steps, proven, proof)

    count = int(found["counted"].sum())
    faults = {key: found[key] & found["counted"] for key in _FAULTS}
    failures = [
        f"{hit.sum()} of {count} runs {_FAULTS[key]}" for key, hit in faults.items() if hit.any()
    ]
    advice = [_remedy(kind, proven)] if failures else []
    if not count:
        failures.append(
            f"no feasible state that was drawn is {'CERTIFIED' if proven else 'served'}"
        )
    failures += breaches(design.problem, design.cycle)

    whole = found["counted"] & np.isfinite(found["cost"] + found["exact_cost"])
    total = found["exact_cost"][whole].sum()
    worst = [
        (f"runs that {_FAULTS[key]}", hit.argmax()) for key, hit in faults.items() if hit.any()
    ]
    if total:
        extra = np.where(whole, found["cost"], 0) - np.where(whole, found["exact_cost"], 0)
        worst.append(("most cost over exact MPC", np.where(whole, extra, -np.inf).argmax()))
    ratio, ratio_error = ratio_of_sums(found["cost"][whole], found["exact_cost"][whole])
    measured = {kind: figures | {"coverage": coverage, "cost_ratio": ratio}} if figures else {}
    warnings = laws_of(table).warnings(measured)
    if figures and (poor := proof_advice(laws_of(table).store, measured[kind])):
        advice += [sentence for sentence in warnings if poor in sentence]
    return Verification(
        path=table.path,
        controller=kind,
        seed=seed,
        failures=failures,
        advice=advice,
        coverage=coverage,
        cost_ratio=ratio,
        proof=proof,
        changed_cells=figures["changed_cells"] if figures else None,
        agreement=agreement,
        closed_loop={"runs": count, "steps": steps}
        | {key: int(hit.sum()) for key, hit in faults.items()}
        | _medians(found["settling"][whole], found["exact_settling"][whole]),
        worst=[
            {"reason": reason, "state": x[k].tolist(), "phase": int(phase[k]), "steps": steps}
            for reason, k in worst
        ],
        warnings=warnings,
        cost_ratio_error=ratio_error,
        excess=proof.excess if proof else excess_under_any_mode(design) if proven else None,
    )


def _closed_loop(
    policy: Policy,
    exact: ExactPolicy,
    bench: Bench,
    x: Floats,
    phase: Ints,
    steps: int,
    proven: bool,
    proof: ProofCheck | None,
) -> dict[str, Any]:
    """What became of each run, as arrays. Exact MPC runs on the ideal bench."""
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
        runs = run_loops(policy, bench, x[batch], phase[batch], steps)
        reference = run_loops(exact, ideal, x[batch], phase[batch], steps)
        adrift = ~converged(runs) & ~runs.stopped
        # A slow run is no fault: give it far longer before calling it one.
        longer = min(max(8 * steps, 2 * (proof.max_steps or 0) if proof else 0), 200_000)
        for slow in np.array_split(np.flatnonzero(adrift), adrift.sum() * longer // _BATCH + 1):
            again = run_loops(policy, bench, x[batch[slow]], phase[batch[slow]], longer)
            adrift[slow] = ~converged(again) | again.violated
        parts.append(
            {
                # A measurement error can put the first reading outside what is served.
                "counted": runs.status[:, 0]
                <= (Status.CERTIFIED if proven else Status.UNCERTIFIED),
                "violations": runs.violated,
                "left_table": runs.stopped,
                "lost_status": (runs.status != Status.CERTIFIED).any(axis=1) & proven,
                "not_locked": adrift,
                "cost": runs.cost,
                "exact_cost": reference.cost,
                "settling": runs.settling,
                "exact_settling": reference.settling,
            }
        )
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def _medians(own: Floats, exact: Floats) -> dict[str, float | None]:
    medians = [float(np.median(steps)) if len(steps) else np.inf for steps in (own, exact)]
    keys = ("settling_steps", "exact_settling_steps")
    return dict(zip(keys, medians, strict=True)) if max(medians) < np.inf else dict.fromkeys(keys)


def _remedy(kind: str, proven: bool) -> str:
    if proven:
        return "a run contradicts the proof: do not deploy this table, and report it"
    return f"{kind} has no proof here: use --controller certified (build without --no-certify)"
