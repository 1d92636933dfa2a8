"""Compare a controller for the nominal plant with exact MPC, by its answers and by its runs."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from lcmpc_explicit.arguments import require_count
from lcmpc_explicit.arrays import Bools
from lcmpc_explicit.controllers.check import Checked
from lcmpc_explicit.controllers.kind import Trials
from lcmpc_explicit.controllers.law import Law, Status, default_steps
from lcmpc_explicit.controllers.nominal.agreement import compare_answers
from lcmpc_explicit.controllers.nominal.figures import ratio_of_sums
from lcmpc_explicit.controllers.nominal.online import ExactLaw
from lcmpc_explicit.controllers.nominal.outcomes import Outcomes, run_side_by_side
from lcmpc_explicit.controllers.scenario import Bench
from lcmpc_explicit.controllers.verdict import Agreement, ClosedLoop, Verification
from lcmpc_explicit.controllers.words import describe_cost, describe_excess, format_bound
from lcmpc_explicit.cycle.diagnosis import breaches, describe_miss, misses_reference
from lcmpc_explicit.exact.sampling import draw_feasible, draw_states
from lcmpc_explicit.problem import Hardware
from lcmpc_explicit.text import Section

if TYPE_CHECKING:
    from lcmpc_explicit.controllers.nominal.kind import NominalKind

_FAULTS = {
    "violations": "violate a constraint",
    "left_table": "leave the table",
    "lost_status": "lose the CERTIFIED status",
    "not_locked": "never lock on to the cycle",
}


def verify_against_exact(
    kind: NominalKind, checked: Checked, trials: Trials, controller: Law
) -> Verification:
    """Measure ``controller``, which is the law that was checked, or its export."""
    design = kind.design
    samples, runs, steps, seed = trials
    bench = Bench(design.problem, None, seed)
    steps = bench.count_steps(steps, default_steps(design))
    rng = np.random.default_rng(seed)
    require_count(samples, "samples")
    require_count(runs, "runs")
    figures, proof = checked.figures, checked.proof

    exact = ExactLaw(replace(design, problem=design.problem.replace(hardware=Hardware())))
    agreement = compare_answers(
        controller, exact.solver, *draw_states(exact.solver.model, samples, rng)
    )
    x, phase = draw_feasible(exact.solver, max(samples, runs), rng)
    status = controller.first_answers(x, phase)[1]
    coverage = float((status == Status.CERTIFIED).mean())
    proven = proof is not None or coverage > 0
    starts = np.flatnonzero(status == (Status.CERTIFIED if proven else Status.UNCERTIFIED))[:runs]
    x, phase = x[starts], phase[starts]
    found = run_side_by_side(controller, exact, bench, x, phase, steps, proven, proof)

    count = int(found.counted.sum())
    faults = {key: getattr(found, key) & found.counted for key in _FAULTS}
    met = {_FAULTS[key]: hit for key, hit in faults.items() if hit.any()}
    failures = [f"{hit.sum()} of {count} runs {fault}" for fault, hit in met.items()]
    advice = [_remedy(kind.name, proven)] if failures else []
    if not count:
        failures.append(
            f"no feasible state that was drawn is {'CERTIFIED' if proven else 'served'}"
        )
    failures += breaches(design.problem, design.cycle)
    if misses_reference(design.problem, design.cycle):
        failures.append(f"{describe_miss(design.problem, design.cycle)}.")

    # These are the runs that both controllers finished.
    whole = found.counted & np.isfinite(found.cost + found.exact_cost)
    total = found.exact_cost[whole].sum()
    worst = [(f"runs that {fault}", hit.argmax()) for fault, hit in met.items()]
    if total:
        extra = np.where(whole, found.cost, 0) - np.where(whole, found.exact_cost, 0)
        worst.append(("most cost over exact MPC", np.where(whole, extra, -np.inf).argmax()))
    ratio, ratio_error = ratio_of_sums(found.cost[whole], found.exact_cost[whole])
    measured = figures and replace(figures, coverage=coverage, cost_ratio=ratio)
    warnings = checked.warnings + kind.warnings(measured)
    if measured and (poor := kind.advice(measured)):
        advice += [sentence for sentence in warnings if poor in sentence]
    result = Verification(
        path=kind.store.location,
        controller=kind.name,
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
    findings = [*_proof_findings(result), _agreement_findings(agreement), _loop_findings(result)]
    return replace(result, _findings=findings)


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


def _proof_findings(result: Verification) -> list[Section]:
    proof = result.proof
    excess = ("excess", describe_excess(result.excess))
    share = f"{result.coverage:.2%} of the feasible set"
    if proof is None:
        return [Section(f"CERTIFIED on {share}", [excess])] if result.coverage > 0 else []
    if not result.coverage:
        return [Section("proof: valid, but it covers none of the states drawn", [])]
    rows = [("proven", share)]
    if result.changed_cells is not None:
        rows.append(("changed", f"{result.changed_cells:,} cells"))
    if proof.distance and any(proof.distance):
        distance = ", ".join(map(format_bound, proof.distance))
        rows.append(("ends within", f"({distance}) of the cycle, from step {proof.max_steps:,} on"))
    else:
        rows.append(("core", f"reached within {proof.max_steps:,} steps"))
    return [
        Section("proof: valid, rechecked from the plant and the stored arrays", [*rows, excess])
    ]


def _agreement_findings(found: Agreement) -> Section:
    rows = []
    if found["mean_regret"] is not None:
        regret = (
            f"{found['mean_regret']:.3%} on average, {found['max_regret']:.1%} at most; "
            f"{found['infeasible_modes']} modes start no feasible sequence"
        )
        rows = [("same mode", f"{found['same_mode']:.2%}"), ("regret", regret)]
    feasibility = (
        f"{found['feasible_without_mode']} feasible states get no mode; "
        f"{found['infeasible_with_mode']} infeasible ones get an unproven mode, "
        f"{found['infeasible_but_certified']} a proven one"
    )
    title = f"against exact MPC at {found['samples']:,} states, {found['feasible']:,} feasible"
    return Section(title, [*rows, ("feasibility", feasibility)])


def _loop_findings(result: Verification) -> Section:
    loop = result.closed_loop
    faults = (
        f"{loop['violations']} violate a constraint, {loop['left_table']} leave the table, "
        f"{loop['not_locked']} never lock on"
    )
    rows = [("faults", faults)]
    if loop["settling_steps"] is not None:
        own, exact = loop["settling_steps"], loop["exact_settling_steps"]
        rows.append(("settling", f"{own:.0f} steps (median); exact MPC {exact:.0f}"))
    if result.cost_ratio is not None:
        rows.append(("cost", describe_cost(result.cost_ratio, result.cost_ratio_error)))
    return Section(f"closed loop: {loop['runs']} runs of {loop['steps']:,} steps", rows)
