"""Verify a regulator whose shield has been checked: test the proof, and measure a data sheet."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lcmpc_explicit.arguments import require_count
from lcmpc_explicit.controllers.check import Checked
from lcmpc_explicit.controllers.kind import Trials
from lcmpc_explicit.controllers.law import Stepping
from lcmpc_explicit.controllers.regulator.datasheet.experiments import Experiments, Faults
from lcmpc_explicit.controllers.regulator.datasheet.sheet import DataSheet, sheet_sections
from lcmpc_explicit.controllers.regulator.datasheet.warnings import poor_figures, regulator_warnings
from lcmpc_explicit.controllers.regulator.datasheet.words import describe_jumps
from lcmpc_explicit.controllers.regulator.law import RegulatorLaw
from lcmpc_explicit.controllers.scenario import Bench
from lcmpc_explicit.controllers.verdict import ClosedLoop, Verification
from lcmpc_explicit.controllers.words import describe_excess
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.store.reader import Store
from lcmpc_explicit.text import Section

#: By default a run that tests the proof lasts two settling times, but no more samples than this.
_LONGEST = 5000
#: Runs are made in batches of about this many samples, which bounds the memory.
_BATCH = 2**22


def verify_regulator(
    store: Store, law: RegulatorLaw, checked: Checked, trials: Trials, runnable: Stepping
) -> Verification:
    """Run the experiments on ``runnable``, the law itself or its export, and give the verdict."""
    problem = store.design.problem
    figures = checked.figures
    runs = require_count(trials.runs, "runs")
    default_steps = min(2 * law.regulator.timing.settling, _LONGEST)
    steps = Bench(problem, None, trials.seed).count_steps(trials.steps, default_steps)
    experiments = Experiments(law, runnable, trials.seed)
    batches = np.array_split(np.arange(runs), min(runs * steps // _BATCH + 1, runs))
    jumps = sum((experiments.jump(len(batch), steps) for batch in batches), Faults())
    sheet = experiments.data_sheet()
    same_mode, cost_ratio = experiments.against_exact()
    faults = jumps + experiments.faults

    failures, advice = _judge_runs(faults, jumps.runs)
    measured = replace(
        figures,
        mean_error=sheet["mean_error"],
        ripple=sheet["ripple"],
        switching_frequency=sheet["switching_frequency"],
    )
    failures += [poor.sentence for poor in poor_figures(problem, measured) if poor.fails]
    result = Verification(
        path=store.location,
        controller=law.kind,
        seed=trials.seed,
        failures=failures,
        advice=advice,
        coverage=figures.coverage,
        cost_ratio=cost_ratio,
        proof=checked.proof,
        changed_cells=None,
        agreement={"same_mode": same_mode},
        closed_loop=ClosedLoop(
            runs=jumps.runs,
            steps=steps,
            violations=faults.violations,
            left_table=faults.left_table,
            lost_status=faults.lost_status,
            not_locked=0,
            settling_steps=None,
            exact_settling_steps=None,
        ),
        worst=[],
        warnings=checked.warnings + regulator_warnings(store, measured),
        excess=figures.excess,
        data_sheet=sheet,
    )
    return replace(result, _findings=_findings(result, problem, sheet))


def _judge_runs(faults: Faults, safe_starts: int) -> tuple[list[str], list[str]]:
    """The failures that these faults amount to, and the advice that goes with them."""
    failures = [
        f"{count} runs {fault} after a SAFE answer"
        for count, fault in (
            (faults.violations, "violate a constraint"),
            (faults.lost_status, "lose the SAFE status"),
        )
        if count
    ]
    advice = []
    if failures:
        advice.append("a run contradicts the proof: do not deploy this table, and report it")
    if not safe_starts:
        failures.append("no state that was drawn is SAFE")
    if faults.left_table and not failures:
        failures.append(f"{faults.left_table} runs leave the box")
    return failures, advice


def _findings(result: Verification, problem: Problem, sheet: DataSheet) -> list[Section]:
    loop = result.closed_loop
    proven = [
        ("safe", f"{result.coverage:.1%} of the box"),
        ("from rest", sheet["rest"]["verdict"]),
        ("excess", describe_excess(result.excess)),
    ]
    if result.proof and result.coverage:
        proven.append(("assumes", describe_jumps(result.proof)))
    faults = f"{loop['violations']} violate a constraint, {loop['lost_status']} lose the status"
    exact = [
        ("same mode", f"{result.agreement['same_mode']:.1%}"),
        ("error", f"{result.cost_ratio:.3f} times its squared error"),
    ]
    return [
        Section(
            "proven: for every plant in the ranges and tolerances, rechecked from the equations",
            proven,
        ),
        Section(
            f"simulated: {loop['runs']:,} runs of {loop['steps']:,} steps, with conditions and "
            "parts that jump",
            [("faults", faults)],
        ),
        *sheet_sections(problem, sheet),
        Section("simulated: against the same control law, solved exactly online", exact),
    ]
