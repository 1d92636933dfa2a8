"""One self-contained HTML page to sign off."""

from __future__ import annotations

import base64
import os
from dataclasses import replace

import jinja2

from lcmpc_explicit.codegen.generator import Claim, Sources
from lcmpc_explicit.controllers.describe import table_section
from lcmpc_explicit.controllers.kind import Kind, Page
from lcmpc_explicit.controllers.pictures import Picture
from lcmpc_explicit.controllers.verdict import Verification, findings, replay_command
from lcmpc_explicit.design.steady import nominal_state
from lcmpc_explicit.host import write_file
from lcmpc_explicit.problem.units import output_labels, state_labels
from lcmpc_explicit.report.display import as_png
from lcmpc_explicit.report.waves import plot_circuit, plot_ripple, plot_run, plot_spectrum
from lcmpc_explicit.table import Table, catalog_of
from lcmpc_explicit.verify.circuit import CircuitRun
from lcmpc_explicit.verify.comparison import run_rows
from lcmpc_explicit.verify.run import Run, simulate
from lcmpc_explicit.verify.verification import verify_table

#: A run from the steady state has settled after half of these, and its spectrum is of the rest.
_STEADY_STEPS = 2048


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
    kind, runs = catalog_of(table).kind(result.controller), []
    statement, meanings, pictures = kind.page(result) if result.closed_loop else Page("", {}, [])
    deployed = catalog_of(table).kind(kind.deployed_as)
    if result.worst:
        runs = [_replay(table, result, kind) for kind in (result.controller, "exact", "standard")]
        pictures += _draw_runs(table, result, runs)
    elif problem.timer and result.closed_loop and kind.covers_ranges:
        pictures += _draw_pulses(table, result)
    sections = findings(result)
    if circuit:
        caption = "The exported C drives the netlist, with the models that the netlist gives."
        pictures.append(Picture("Against the circuit", caption, plot_circuit(circuit)))
        failures = [] if circuit.passed else ["the run against the circuit failed"]
        sections = sections + circuit.sections()
        result = replace(
            result,
            failures=result.failures + failures,
            warnings=result.warnings + circuit.warnings,
        )
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("lcmpc_explicit.report"), autoescape=True
    )
    page = environment.get_template("report.html").render(
        problem=problem,
        cycle=None if kind.covers_ranges else table.design.cycle,
        states=state_labels(problem),
        outputs=output_labels(problem),
        result=result,
        statement=statement,
        meanings=meanings,
        findings=sections,
        replays=[(run["reason"], replay_command(result, run)) for run in result.worst],
        pictures=[
            {"title": title, "caption": caption, "png": base64.b64encode(as_png(figure)).decode()}
            for title, caption, figure in pictures
        ],
        runs=runs and run_rows([run.summary() for run in runs]),
        deployed=deployed,
        export=_export_figures(deployed)
        if result.closed_loop and (deployed.is_stored or deployed is kind)
        else None,
        facts=table_section(catalog_of(table).store),
    )
    write_file(path, page)
    return result


def _replay(table: Table, result: Verification, kind: str, steps: int | None = None) -> Run:
    x, phase = result.worst[0]["state"], result.worst[0]["phase"]
    return simulate(table, x, phase=phase, controller=kind, steps=steps, seed=result.seed)


def _draw_runs(table: Table, result: Verification, runs: list[Run]) -> list[Picture]:
    settled = result.closed_loop["settling_steps"] or 100
    steps = int(max(3 * settled, 2 * table.problem.period, 40))
    early = [_replay(table, result, kind, steps) for kind in (result.controller, "exact")]
    return [
        Picture(
            "Start-up from the worst start found",
            "The table beside the same MPC solved online, which is called exact.",
            plot_run(*early),
        ),
        Picture(
            "Output spectrum in steady state",
            "The table beside standard FCS-MPC, which tracks the reference and knows no cycle.",
            plot_spectrum(runs[0], runs[2]),
        ),
    ]


def _draw_pulses(table: Table, result: Verification) -> list[Picture]:
    x = nominal_state(table.problem)
    run = simulate(table, x, controller=result.controller, steps=_STEADY_STEPS, seed=result.seed)
    caption = "Simulated in continuous time on the nominal plant, with the stated noise."
    return [
        Picture("Ripple in steady state", f"{caption} The dots are the samples.", plot_ripple(run)),
        Picture("Output spectrum in steady state", caption, plot_spectrum(run)),
    ]


def _export_figures(kind: Kind) -> Sources:
    """Only the sizes of these sources are shown, so they need claim nothing."""
    c, verilog = (kind.generator().sources(target, "lcmpc", Claim()) for target in ("c", "verilog"))
    return c._replace(latency=verilog.latency)
