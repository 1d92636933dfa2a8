"""Verify a regulator whose shield has been checked: attack it, and take its data sheet."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from lcmpc_explicit.arguments import require_count
from lcmpc_explicit.controllers.regulator.bench import Runnable
from lcmpc_explicit.controllers.regulator.datasheet import sheet_sections
from lcmpc_explicit.controllers.regulator.experiments import Experiments, Faults
from lcmpc_explicit.controllers.regulator.law import RegulatorController
from lcmpc_explicit.controllers.regulator.warnings import broken_limits, regulator_warnings
from lcmpc_explicit.controllers.scenario import Bench
from lcmpc_explicit.controllers.verdict import ClosedLoop, Verification
from lcmpc_explicit.table import Table, catalog_of
from lcmpc_explicit.verify.checked import Checked
from lcmpc_explicit.verify.run import count_steps

_BATCH = 2**22  # simulated steps held in memory at once


def verify_regulator(
    table: Table,
    checked: Checked,
    runnable: Runnable,
    runs: int,
    steps: int | None,
    seed: int,
) -> Verification:
    """``runnable`` is the controller's own stepper, or its export."""
    controller = checked.controller
    assert isinstance(controller, RegulatorController)
    problem, figures, runs = table.problem, controller.figures, require_count(runs, "runs")
    steps = count_steps(
        table.design,
        Bench(problem, None, seed),
        min(2 * controller.regulator.timing.settling, 5000) if steps is None else steps,
    )
    experiments = Experiments(controller, runnable, seed)
    batches = map(len, np.array_split(np.arange(runs), min(runs * steps // _BATCH + 1, runs)))
    jumps = sum((experiments.jump(count, steps) for count in batches), Faults())
    sheet, (same_mode, cost_ratio) = experiments.data_sheet(), experiments.against_exact()
    faults, advice = jumps + experiments.faults, []

    failures = [
        f"{count} runs {fault} after a SAFE answer"
        for count, fault in (
            (faults.violations, "violate a constraint"),
            (faults.lost_status, "lose the SAFE status"),
        )
        if count
    ]
    if failures:
        advice.append("a run contradicts the proof: do not deploy this table, and report it")
    if not jumps.runs:
        failures.append("no state that was drawn is SAFE")
    if faults.left_table and not failures:
        failures.append(f"{faults.left_table} runs leave the box")
    measured = replace(
        figures,
        mean_error=sheet["mean_error"],
        ripple=sheet["ripple"],
        switching_frequency=sheet["switching_frequency"],
    )
    failures += broken_limits(problem, measured)
    return Verification(
        path=table.path,
        controller=controller.kind,
        seed=seed,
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
        warnings=checked.warnings + regulator_warnings(catalog_of(table).store, measured),
        excess=figures.excess,
        data_sheet=sheet,
        _sheet_sections=sheet_sections(problem, sheet),
    )
