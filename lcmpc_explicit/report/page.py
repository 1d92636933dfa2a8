"""One self-contained HTML page to sign off."""

from __future__ import annotations

import base64
import io
import os
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import jinja2
from matplotlib.figure import Figure

from lcmpc_explicit.controllers.describe import describe_family, describe_jumps, table_section
from lcmpc_explicit.controllers.nominal.claim import Claim
from lcmpc_explicit.controllers.nominal.sources import Sources, c_sources, verilog_sources
from lcmpc_explicit.controllers.pictures import (
    plot_design,
    plot_differences,
    plot_proven,
    plot_switching,
)
from lcmpc_explicit.controllers.regulator.datasheet import DataSheet
from lcmpc_explicit.controllers.regulator.experiments import Experiments
from lcmpc_explicit.controllers.regulator.export import regulator_sources
from lcmpc_explicit.controllers.regulator.flash import regulator_bytes
from lcmpc_explicit.controllers.regulator.pictures import draw_maps, draw_start, draw_step
from lcmpc_explicit.controllers.verdict import Verification, findings, replay_command
from lcmpc_explicit.problem.units import output_labels, state_labels
from lcmpc_explicit.report.waves import plot_circuit, plot_run, plot_spectrum
from lcmpc_explicit.table import Table, catalog_of
from lcmpc_explicit.verify.circuit import CircuitRun
from lcmpc_explicit.verify.comparison import run_rows
from lcmpc_explicit.verify.run import Run, simulate
from lcmpc_explicit.verify.verification import verify_table


class _Picture(NamedTuple):
    title: str
    caption: str
    png: str  # in base 64


def write_report(
    table: Table,
    path: str | os.PathLike[str],
    *,
    controller: str | None = None,
    seed: int = 0,
    circuit: CircuitRun | None = None,
) -> Verification:
    """Verify a controller and write the page. For a rejected proof it has no figures.

    A ``circuit`` from `simulate_netlist` adds its waveforms, and fails the verdict if it failed.
    """
    result, problem = verify_table(table, controller=controller, seed=seed), table.problem
    pictures, runs = [], []
    if result.data_sheet:
        pictures = _draw_regulator(table, result.data_sheet, seed)
    elif result.closed_loop:
        pictures = _draw_maps(table, result.controller)
    if result.worst:
        runs = [_replay(table, result, kind) for kind in (result.controller, "exact", "standard")]
        pictures += _draw_runs(table, result, runs)
    sections = findings(result)
    if circuit:
        caption = "The exported C drives the netlist, with the models that the netlist gives."
        pictures.append(_Picture("Against the circuit", caption, _embed(plot_circuit(circuit))))
        failures = ["the run against the circuit failed"] * (not circuit.passed)
        sections, result = (
            sections + circuit.sections(),
            replace(
                result,
                failures=result.failures + failures,
                warnings=result.warnings + circuit.warnings,
            ),
        )
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("lcmpc_explicit.report"), autoescape=True
    )
    page = environment.get_template("report.html").render(
        problem=problem,
        cycle=table.design.cycle,
        states=state_labels(problem),
        outputs=output_labels(problem),
        result=result,
        family=describe_family(problem),
        jumps=result.proof and describe_jumps(result.proof),
        findings=sections,
        replays=[(run["reason"], replay_command(result, run)) for run in result.worst],
        pictures=pictures,
        runs=runs and run_rows([run.summary() for run in runs]),
        export=_export_figures(table, result.controller) if result.closed_loop else None,
        facts=table_section(catalog_of(table).store),
    )
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(page, encoding="utf-8")
    return result


def _draw_maps(table: Table, kind: str) -> list[_Picture]:
    return [
        _Picture(
            "Cycle, tube and feasible set",
            "The black line is the cycle, and the dot its point at that phase. From the tube, the "
            "cycle's own modes keep the constraints at the samples, if there is no disturbance. "
            "From the feasible set, the MPC can reach the tube within its horizon.",
            _embed(plot_design(table.design)),
        ),
        _Picture(
            "Switching map",
            "The mode that the controller applies at each state and phase.",
            _embed(plot_switching(table, controller=kind)),
        ),
        _Picture(
            "Proven region",
            "The controller answers CERTIFIED in both blues. Red is where exact MPC could start "
            "and this controller has no proof.",
            _embed(plot_proven(table, controller=kind)),
        ),
        _Picture(
            "Where the table and exact MPC differ",
            "They differ along the borders between modes, and where the proof needs another mode.",
            _embed(plot_differences(table, controller=kind)),
        ),
    ]


def _draw_regulator(table: Table, sheet: DataSheet, seed: int) -> list[_Picture]:
    problem, regulator = table.problem, catalog_of(table).regulator()
    experiments, pictures = Experiments(regulator, regulator.stepper, seed), []
    if problem.ranges:
        caption = (
            "Simulated, with noise. Each figure is the worst over the corners of the tolerances."
        )
        pictures.append(
            _Picture("Steady state over the ranges", caption, _embed(draw_maps(problem, sheet)))
        )
    for c, name in enumerate(problem.ranges):
        caption = "Simulated, with all else nominal. The table above has the worst case."
        pictures.append(_Picture(f"A step of {name}", caption, _embed(draw_step(experiments, c))))
    return [
        *pictures,
        _Picture("Start-up", "Simulated, on the nominal plant.", _embed(draw_start(experiments))),
        _Picture(
            "Where a start is SAFE",
            "Proven for every plant in the ranges and tolerances, under the assumptions at the top "
            "of this page. The black line is the nominal cycle.",
            _embed(plot_proven(table)),
        ),
    ]


def _replay(table: Table, result: Verification, kind: str, steps: int | None = None) -> Run:
    x, phase = result.worst[0]["state"], result.worst[0]["phase"]
    return simulate(table, x, phase=phase, controller=kind, steps=steps, seed=result.seed)


def _draw_runs(table: Table, result: Verification, runs: list[Run]) -> list[_Picture]:
    settled = result.closed_loop["settling_steps"] or 100
    steps = int(max(3 * settled, 2 * table.problem.period, 40))
    early = [_replay(table, result, kind, steps) for kind in (result.controller, "exact")]
    return [
        _Picture(
            "Start-up from the worst start found",
            "The table beside the same MPC solved online, which is called exact.",
            _embed(plot_run(*early)),
        ),
        _Picture(
            "Output spectrum in steady state",
            "The table beside standard FCS-MPC, which tracks the reference and knows no cycle.",
            _embed(plot_spectrum(runs[0], runs[2])),
        ),
    ]


def _export_figures(table: Table, kind: str) -> Sources | None:
    """Only the sizes of these sources are shown, so they need claim nothing."""
    catalog, claim = catalog_of(table), Claim(0.0, None, [], [])
    if kind == "regulator":
        regulator = catalog.regulator()
        verilog = regulator_sources(regulator, "lcmpc", claim, "verilog")
        return verilog._replace(bytes=regulator_bytes(table.problem, regulator.regulator))
    if not catalog.store.stored_kinds:
        return None
    tree = catalog.get("block" if kind == "block" else "tree")
    size = catalog.figures(tree.kind).size
    latency = verilog_sources(tree, "lcmpc", claim, 32).latency
    return c_sources(tree, "lcmpc", claim, size.max_bytes if size else None)._replace(
        latency=latency
    )


def _embed(figure: Figure) -> str:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=110)
    return base64.b64encode(file.getvalue()).decode()
