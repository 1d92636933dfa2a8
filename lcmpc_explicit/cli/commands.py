"""The commands. Each function returns its JSON object, its text, and whether it succeeded."""

from __future__ import annotations

import io
import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import lcmpc_explicit as lc
from lcmpc_explicit.cli import values
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.host import is_device_name, on_windows, write_file
from lcmpc_explicit.problem import example_names, example_text

Result = tuple[dict[str, Any], str, bool]

_LONGEST_STEM = 50  # characters of the problem's name that go into a table's default path
# The examples, best first. Each stands under the first heading whose section its file has.
_EXAMPLE_GROUPS = {
    "[timer]": "Boards with a PWM timer, regulated over their supply and load",
    "[ranges]": "Regulated without a timer: each switch is on or off for a whole sample",
    "[plant]": "For one operating point, with a proof of convergence to a limit cycle",
}


def examples(options: Namespace) -> Result:
    if options.name is not None:
        text = example_text(options.name)
        return {"name": options.name, "text": text}, text, True
    found: list[dict[str, str]] = []
    lines, unlisted = [], list(example_names())
    for section, heading in _EXAMPLE_GROUPS.items():
        lines.append(heading)
        for name in [name for name in unlisted if section in example_text(name).splitlines()]:
            unlisted.remove(name)
            found.append({"name": name, "description": _describe_example(name)})
            lines.append(f"  {name:<17} {found[-1]['description']}")
        lines.append("")
    lines.append("`lcmpc build buck` builds one. `lcmpc examples buck` prints its file, to edit.")
    return {"examples": found}, "\n".join(lines), True


def _describe_example(name: str) -> str:
    """The first sentence of the comment that opens an example's file."""
    comment = re.match(r"(#.*\n)*", example_text(name))
    words = (comment[0] if comment else "").replace("#", " ").split()
    first_sentence = " ".join(words).split(". ")[0]
    return first_sentence.rstrip(".")


def import_(options: Namespace) -> Result:
    given = options.sample_time
    result = lc.import_netlist(
        options.netlist,
        options.file or f"{Path(options.netlist).stem}.toml",
        sample_time=None if given is None else values.seconds(given, "--sample-time"),
        outputs=options.output,
        reference=values.numbers(",".join(options.reference), "--reference"),
        switches=options.switches or (),
        library=options.library or (),
        timer=options.timer,
    )
    return result.summary(), str(result), True


def design(options: Namespace) -> Result:
    problem = lc.load_problem(options.problem)
    method = options.cycle_method
    if options.periods is not None:
        if options.plot:
            raise InputError("--plot draws one design; drop it, or drop --periods")
        cycles = lc.list_cycles(problem, values.periods(options.periods), cycle_method=method)
        return cycles.summary(), str(cycles), any(cycles.cycles.values())
    found = lc.compute_design(problem, cycle_method=method, terminal_cost=options.terminal_cost)
    if options.plot:
        _save(lc.plot_design(found), options.plot)
    return found.summary(), str(found), True


def build(options: Namespace) -> Result:
    problem = lc.load_problem(options.problem)
    max_bytes = values.size(options.max_bytes)
    settings = {
        "cells": values.cells(options.cells),
        "adaptive": options.adaptive,
        "certify": not options.no_certify,
        "jobs": options.jobs,
    }
    found = lc.compute_design(problem)
    if options.dry_run:
        estimate = lc.estimate_build(found, **settings)
        return estimate.summary(), str(estimate), True
    path = options.output or _default_table_path(problem.name)
    table = lc.build_table(
        found, path, max_bytes=max_bytes, scheduler=options.scheduler, progress=True, **settings
    )
    return table.summary(), str(table), True


def _default_table_path(name: str) -> str:
    """A path made from a problem's name, without the characters that a file system may refuse."""
    stem = re.sub(r"[^\w.+-]+", "-", name).strip(".-")[:_LONGEST_STEM] or "table"
    if on_windows() and is_device_name(stem):
        stem = f"_{stem}"
    return f"tables/{stem}.zarr"


def info(options: Namespace) -> Result:
    table = lc.open_table(options.table)
    return table.summary(), str(table), True


def solve(options: Namespace) -> Result:
    _, found = _open_source(options.source)
    plant = found.problem.plant
    x = values.state(options.state, plant.states)
    solution = lc.ExactMPC(found, method=options.method).solve(x, options.phase)
    phase = solution.phase if solution.feasible else options.phase
    data = {
        "state": x,
        "phase": phase,
        "feasible": solution.feasible,
        "cost": solution.cost,
        "modes": solution.modes.tolist(),
    }
    if not solution.feasible:
        where = "in every phase" if phase is None else f"in phase {phase}"
        return data, f"infeasible {where}: no sequence keeps the constraints to the tube", False
    inputs = zip(plant.inputs, plant.u[solution.modes[0]], strict=True)
    lines = [
        f"phase  {phase}",
        f"cost   {solution.cost:.10g}",
        f"modes  {' '.join(map(str, solution.modes))}",
        f"apply  {', '.join(f'{name} = {value:g}' for name, value in inputs)}",
    ]
    return data, "\n".join(lines), True


def simulate(options: Namespace) -> Result:
    if options.netlist:
        return _simulate_circuit(options)
    if options.state is None or options.probes:
        raise InputError("give --state; or --netlist, which --probes goes with")
    source, found = _open_source(options.source)
    x = values.state(options.state, found.problem.plant.states)
    scenario = values.scenario(options)
    run = lc.simulate(source, x, scenario=scenario, **_run_settings(options))
    data, lines = run.summary(), str(run).splitlines()
    passed = data["completed"] and not data["violated"]
    if options.compare or options.vary or (scenario and isinstance(source, lc.Table)):
        comparison = _compare(source, x, options)
        data["comparison"] = comparison.summary()
        passed = passed and comparison.passed
        lines = [lines[0], str(comparison)]
    _save_run(run, options)
    return data, "\n".join(lines), passed


def _simulate_circuit(options: Namespace) -> Result:
    if options.compare or options.vary or options.phase is not None:
        raise InputError("--netlist makes one run; drop --compare, --vary and --phase")
    if Path(options.source).is_file() or options.source in example_names():
        raise InputError(f"--netlist needs a table; make one with `lcmpc build {options.source}`")
    table = lc.open_table(options.source)
    x = values.state(options.state, table.problem.plant.states) if options.state else None
    run = _run_circuit(table, options, x=x, steps=options.steps, scenario=values.scenario(options))
    _save_run(run, options)
    return run.summary(), str(run), run.passed


def _run_circuit(table: lc.Table, options: Namespace, **settings: Any) -> lc.CircuitRun:
    probes = options.probes.split(",") if options.probes else None
    return lc.simulate_netlist(
        table,
        options.netlist,
        controller=options.controller,
        probes=probes,
        switches=options.switches or (),
        library=options.library or (),
        seed=options.seed,
        **settings,
    )


def _save_run(run: lc.Run | lc.CircuitRun, options: Namespace) -> None:
    if options.output:
        run.to_csv(options.output)
    if options.plot:
        _save(lc.plot_run(run) if isinstance(run, lc.Run) else lc.plot_circuit(run), options.plot)


def verify(options: Namespace) -> Result:
    settings = {key: getattr(options, key) for key in ("samples", "runs", "steps", "seed")}
    compare = options.compare or options.vary or options.state or values.scenario(options)
    if options.export is None:
        result = lc.verify_table(options.table, controller=options.controller, **settings)
    elif compare or options.controller:
        raise InputError(
            "--export verifies the C as it is; drop --controller and the bench's flags"
        )
    else:
        result = lc.verify_export(lc.open_table(options.table), options.export, **settings)
    if not (compare and result.closed_loop):
        through = f", through the C in {options.export}" if options.export else ""
        return result.summary(), str(result).replace("\n", f"{through}\n", 1), result.passed
    table = lc.open_table(options.table)
    x = values.state(options.state, table.problem.plant.states) if options.state else None
    comparison = _compare(table, x, options)
    passed = result.passed and comparison.passed and comparison.regulates
    data = result.summary() | {"passed": passed, "comparison": comparison.summary()}
    verdict = "PASSED on every bench below" if passed else "FAILED on the model itself"
    if not (comparison.passed and comparison.regulates):
        verdict = (
            "FAILED on a bench below: build a table for that plant, state the errors in "
            "[hardware], or leave the constraints more room"
        )
    return data, f"{verdict}\n{comparison}\n\non the model itself, {result}", passed


def export(options: Namespace) -> Result:
    result = lc.export_table(
        lc.open_table(options.table),
        options.output,
        target=options.target,
        controller=options.controller,
        prefix=options.prefix,
        max_bytes=values.size(options.max_bytes),
    )
    return result.summary(), str(result), True


def report(options: Namespace) -> Result:
    table = lc.open_table(options.table)
    circuit = _run_circuit(table, options) if options.netlist else None
    result = lc.write_report(
        table, options.output, controller=options.controller, seed=options.seed, circuit=circuit
    )
    text = f"{'PASSED' if result.passed else 'FAILED'}: wrote {options.output}"
    return {"report": options.output} | result.summary(), text, result.passed


def _open_source(name: str) -> tuple[Any, lc.Design]:
    """Open a table or a problem. Return the table and its design, or the problem's design twice."""
    is_folder = Path(name).is_dir() and name not in example_names()
    if is_folder or "://" in name or name.rstrip("/\\").endswith(".zarr"):
        table = lc.open_table(name)
        return table, table.design
    found = lc.compute_design(lc.load_problem(name))
    return found, found


def _run_settings(options: Namespace) -> dict[str, Any]:
    return {key: getattr(options, key) for key in ("phase", "controller", "steps", "seed")}


def _compare(source: Any, x: list[float] | None, options: Namespace) -> lc.Comparison:
    from lcmpc_explicit.verify.comparison import require_rivals

    if not isinstance(source, lc.Table):
        raise InputError("--compare and --vary need a table; make one with `lcmpc build`")
    if options.compare:
        require_rivals(source)
    vary = values.tolerances(options.vary)
    scenario = values.scenario(options)
    return lc.compare_controllers(source, x, scenario=scenario, vary=vary, **_run_settings(options))


def _save(figure: Any, path: str) -> None:
    figure.savefig(picture := io.BytesIO(), format=path.rpartition(".")[2].lower())
    write_file(path, picture.getvalue())
