"""Verify a controller: recheck its proof, then hold it against exact MPC."""

from __future__ import annotations

import os
from dataclasses import replace

import numpy as np

from lcmpc_explicit.arguments import require_count
from lcmpc_explicit.arrays import Bools
from lcmpc_explicit.controllers.grid.checker import ProofCheck
from lcmpc_explicit.controllers.grid.costs import ratio_of_sums
from lcmpc_explicit.controllers.law import BatchController, Status, blank_memory
from lcmpc_explicit.controllers.nominal.agreement import compare_answers
from lcmpc_explicit.controllers.nominal.online import ExactController
from lcmpc_explicit.controllers.nominal.outcomes import Outcomes, run_side_by_side
from lcmpc_explicit.controllers.nominal.warnings import proof_advice, table_warnings
from lcmpc_explicit.controllers.regulator.law import RegulatorController
from lcmpc_explicit.controllers.regulator.verification import verify_regulator
from lcmpc_explicit.controllers.scenario import Bench
from lcmpc_explicit.controllers.verdict import ClosedLoop, Verification, failed_early
from lcmpc_explicit.cycle.diagnosis import breaches
from lcmpc_explicit.errors import TableError
from lcmpc_explicit.exact.sampling import draw_feasible, draw_states
from lcmpc_explicit.problem import Hardware
from lcmpc_explicit.store.format import PROVEN_KINDS
from lcmpc_explicit.store.reader import Store
from lcmpc_explicit.table import Table, catalog_of, open_table
from lcmpc_explicit.verify.checked import Checked, RejectedProofError, check_controller
from lcmpc_explicit.verify.run import count_steps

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
        A kind, or "recommended". By default "regulator" if there is one; else "certified", or
        "nearest" without a proof.
    samples : int
        States at which single answers are compared.
    runs, steps : int
        The closed-loop runs and their length; by default long enough to settle.
    seed : int
    """
    given = table
    try:
        table = open_table(table) if isinstance(table, str | os.PathLike) else table
        catalog = catalog_of(table)
        kind = catalog.resolve(controller)
        catalog.store.audit()
        checked = check_controller(catalog, kind)
    except RejectedProofError as error:
        return _rejection(catalog.store.location, kind, seed, error.check)
    except TableError:
        # If the damage makes a proof false, say where; that is more use than "damaged".
        damaged = Table(Store(given.path if isinstance(given, Table) else given, strict=False))
        kind = catalog_of(damaged).resolve(controller)
        if kind in (*PROVEN_KINDS, "regulator") and kind in catalog_of(damaged).store.attributes:
            check = catalog_of(damaged).check(kind)
            if not check.valid:
                return _rejection(damaged.path, kind, seed, check)
        raise
    if isinstance(chosen := checked.controller, RegulatorController):
        return verify_regulator(table, checked, chosen.stepper, runs, steps, seed)
    return verify_controller(table, checked, chosen, samples, runs, steps, seed)


def _rejection(path: str, kind: str, seed: int, check: ProofCheck) -> Verification:
    failures = [f"the proof is invalid at {check.message}"]
    advice = ["do not deploy this table; build it again"]
    return failed_early(path, kind, seed, failures, advice, check)


def verify_controller(
    table: Table,
    checked: Checked,
    controller: BatchController,
    samples: int,
    runs: int,
    steps: int | None,
    seed: int,
) -> Verification:
    """Measure ``controller``, which is the one that was checked, or its export."""
    design, kind = table.design, controller.kind
    bench = Bench(design.problem, None, seed)
    steps, rng = count_steps(design, bench, steps), np.random.default_rng(seed)
    require_count(samples, "samples")
    require_count(runs, "runs")
    figures, proof = checked.figures, checked.proof

    exact = ExactController(replace(design, problem=design.problem.replace(hardware=Hardware())))
    agreement = compare_answers(
        controller, exact.solver, *draw_states(exact.solver.model, samples, rng)
    )
    x, phase = draw_feasible(exact.solver, max(samples, runs), rng)
    status = controller.decide(x, phase, blank_memory(controller, len(x)))[1]
    coverage = float((status == Status.CERTIFIED).mean())
    proven = proof is not None or coverage > 0
    starts = np.flatnonzero(status == (Status.CERTIFIED if proven else Status.UNCERTIFIED))[:runs]
    x, phase = x[starts], phase[starts]
    found = run_side_by_side(controller, exact, bench, x, phase, steps, proven, proof)

    count = int(found.counted.sum())
    faults = {key: getattr(found, key) & found.counted for key in _FAULTS}
    failures = [
        f"{hit.sum()} of {count} runs {_FAULTS[key]}" for key, hit in faults.items() if hit.any()
    ]
    advice = [_remedy(kind, proven)] if failures else []
    if not count:
        failures.append(
            f"no feasible state that was drawn is {'CERTIFIED' if proven else 'served'}"
        )
    failures += breaches(design.problem, design.cycle)

    whole = found.counted & np.isfinite(found.cost + found.exact_cost)
    total = found.exact_cost[whole].sum()
    worst = [
        (f"runs that {_FAULTS[key]}", hit.argmax()) for key, hit in faults.items() if hit.any()
    ]
    if total:
        extra = np.where(whole, found.cost, 0) - np.where(whole, found.exact_cost, 0)
        worst.append(("most cost over exact MPC", np.where(whole, extra, -np.inf).argmax()))
    ratio, ratio_error = ratio_of_sums(found.cost[whole], found.exact_cost[whole])
    measured = {kind: replace(figures, coverage=coverage, cost_ratio=ratio)} if figures else {}
    warnings = checked.warnings + table_warnings(catalog_of(table).store, measured)
    if figures and (poor := proof_advice(catalog_of(table).store, measured[kind])):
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
        changed_cells=figures.changed_cells if figures and not figures.length else None,
        agreement=agreement,
        closed_loop=_summarize_runs(found, whole, steps),
        worst=[
            {"reason": reason, "state": x[k].tolist(), "phase": int(phase[k]), "steps": steps}
            for reason, k in worst
        ],
        warnings=warnings,
        cost_ratio_error=ratio_error,
        excess=checked.excess if proven else None,
    )


def _summarize_runs(found: Outcomes, whole: Bools, steps: int) -> ClosedLoop:
    """The medians are over the runs that are ``whole``: both controllers finished them."""
    own, exact = (
        float(np.median(settling[whole])) if whole.any() else np.inf
        for settling in (found.settling, found.exact_settling)
    )
    settled = max(own, exact) < np.inf
    return ClosedLoop(
        runs=int(found.counted.sum()),
        steps=steps,
        violations=int(found.violations[found.counted].sum()),
        left_table=int(found.left_table[found.counted].sum()),
        lost_status=int(found.lost_status[found.counted].sum()),
        not_locked=int(found.not_locked[found.counted].sum()),
        settling_steps=own if settled else None,
        exact_settling_steps=exact if settled else None,
    )


def _remedy(kind: str, proven: bool) -> str:
    if proven:
        return "a run contradicts the proof: do not deploy this table, and report it"
    return f"{kind} has no proof here: use --controller certified (build without --no-certify)"
