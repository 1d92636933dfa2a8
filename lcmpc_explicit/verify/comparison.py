"""The table, exact MPC and the standard FCS-MPC side by side, on plants unlike the model."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lcmpc_explicit.arguments import as_index
from lcmpc_explicit.controllers.scenario import Bench, Scenario
from lcmpc_explicit.errors import InputError, NoSolutionError
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.table import Table, catalog_of
from lcmpc_explicit.text import format_table
from lcmpc_explicit.verify.run import find_controller, run_controller

_MOST_VARIED = 6  # parameters; each one doubles the corners


@dataclass(frozen=True)
class Comparison:
    """What `compare_controllers` found.

    Attributes
    ----------
    problem : Problem
    cases : list of dict
        For each plant, its first ``parameters``, their ``changes``, and ``runs``: the `Run.summary`
        of each controller, the table's first.
    passed : bool
        On every plant, the table's controller kept the constraints and always had a mode.
    regulates : bool
        On every plant, its outputs ended near their references.
    """

    problem: Problem
    cases: list[dict[str, Any]]

    @property
    def passed(self) -> bool:
        return all(c["runs"][0]["completed"] and not c["runs"][0]["violated"] for c in self.cases)

    @property
    def regulates(self) -> bool:
        return all(case["runs"][0]["near_reference"] for case in self.cases)

    def summary(self) -> dict[str, Any]:
        """The same as strict JSON."""
        return {"passed": self.passed, "regulates": self.regulates, "cases": self.cases}

    def __str__(self) -> str:
        plant = self.problem.plant
        lines = [f"outputs ({', '.join(plant.outputs)}); peaks of ({', '.join(plant.states)})"]
        for case in self.cases:
            values = _describe(case["parameters"]) or "nominal parameters"
            for seconds, changed in case["changes"]:
                values += f", then {_describe(changed)} at {seconds:g} s"
            reasons = case["runs"][0]["outside_proof"]
            claim = f"NOT PROVEN: {'; '.join(reasons)}" if reasons else "within the proof"
            lines += ["", f"{values}: {claim}", *tabulate_runs(case["runs"])]
        return "\n".join(lines)


def _describe(parameters: Mapping[str, float]) -> str:
    return ", ".join(f"{name}={value:.4g}" for name, value in parameters.items())


def tabulate_runs(runs: list[dict[str, Any]]) -> list[str]:
    """The lines of a table with a row for each `Run.summary`."""
    return format_table(*run_rows(runs))


def run_rows(runs: list[dict[str, Any]]) -> tuple[list[str], list[list[str]]]:
    """That table's header and rows."""
    columns = {
        "mean error": "mean_error",
        "ripple": "ripple",
        "THD": "thd",
        "switching/Hz": "switching_frequency",
        "lowest": "minimum",
        "highest": "maximum",
        "settling/s": "settling_time",
    }
    if not any(run["thd"] for run in runs):
        del columns["THD"]

    def cell(value: Any, style: str) -> str:
        values = value if isinstance(value, list) else [value]
        return ",".join("-" if one is None else format(one, style) for one in values)

    styles = {"thd": ".2%", "switching_frequency": ".0f"}
    rows = []
    for run in runs:
        figures = [cell(run[key], styles.get(key, ".4g")) for key in columns.values()]
        rows.append([run["controller"], *figures, _outcome(run)])
    return ["controller", *columns, "outcome"], rows


def _outcome(run: dict[str, Any]) -> str:
    end = "locks on" if run["locked"] else "does not lock on"
    if run["cost"] is None:  # a whole run lacks a cost only if it follows no cycle
        end = "regulates on a cycle" if run["locked"] else "regulates"
    if run["near_reference"] is False:
        end = "OFF ITS REFERENCE" if run["cost"] is None else f"{end}, OFF ITS REFERENCE"
    elif run["near_reference"] is None:
        end = "too short to judge"
    if not run["completed"]:
        end = f"no mode at step {run['steps']}"
    return f"VIOLATES, {end}" if run["violated"] else end


def compare_controllers(
    table: Table,
    x: ArrayLike | None = None,
    *,
    phase: int | None = None,
    controller: str | None = None,
    scenario: Scenario | None = None,
    vary: Mapping[str, float] | None = None,
    samples: int = 4,
    steps: int | None = None,
    seed: int = 0,
) -> Comparison:
    """Run a table's controller, exact MPC and the standard FCS-MPC on the same benches.

    A table that holds only a regulator has no such rivals. Its regulator is run alone, from rest
    by default, and so it needs a ``scenario`` or ``vary``.

    Parameters
    ----------
    table : Table
    x : (n,) array_like, optional
        The start; by default a point of the tube, towards the lower bounds.
    phase, controller, scenario, steps, seed
        As in `simulate`.
    vary : mapping, optional
        Relative tolerances, such as ``{"L": 0.1}``. The plants are the centre, every corner, and
        ``samples`` seeded draws.
    """
    store = catalog_of(table).store
    design = store.design
    if not (scenario or vary):
        require_rivals(table)
    scenario = scenario or Scenario()
    rivals = [kind for kind in ("exact", "standard") if store.cells and kind != controller]
    contenders = [find_controller(table, kind) for kind in (controller, *rivals)]
    if x is None and not store.cells:
        x = np.clip(0, design.problem.lower, design.problem.upper)
    elif x is None:
        j = as_index(phase or 0, design.problem.period, "phase")
        point = design.cycle.states[j]
        # Halve the way from the cycle to the lower bounds until the point lies in the tube.
        line = point + (design.problem.lower - point) * 0.5 ** np.arange(1, 30)[:, None]
        x = line[np.argmax(design.tube[j].contains(line))]
    Bench(design.problem, scenario, seed)  # refuses a bad scenario before anything runs
    changes = [
        [float(seconds), {name: float(value) for name, value in values.items()}]
        for seconds, values in scenario.changes
    ]
    cases = []
    for parameters in _plants(design.problem, scenario.parameters, vary or {}, samples, seed):
        bench = Bench(design.problem, replace(scenario, parameters=parameters), seed)
        runs = [run_controller(contenders[0], bench, x, phase, steps).summary()]
        for chosen in contenders[1:]:
            try:
                run = run_controller(chosen, bench, x, phase, steps)
            except NoSolutionError:  # the table can start from further away than the MPC
                run = run_controller(chosen, bench, x, runs[0]["phase"], steps)
            runs.append(run.summary())
        cases.append({"parameters": parameters, "changes": changes, "runs": runs})
    return Comparison(design.problem, cases)


def require_rivals(table: Table) -> None:
    """Refuse a comparison with exact and standard MPC, which serve only the nominal plant."""
    catalog_of(table).store.require_search("a comparison with exact and standard MPC")


def _plants(
    problem: Problem, fixed: Mapping[str, float], vary: Mapping[str, float], samples: int, seed: int
) -> list[dict[str, float]]:
    """The changed parameters of each plant: the centre, the corners, and the random draws."""
    if not fixed and not vary:
        return [{}]
    values = problem.with_parameters(fixed).parameters
    problem.with_parameters({name: values.get(name, 1.0) for name in vary})  # refuses unknown names
    for name, tolerance in vary.items():
        if not 0 < tolerance < 1:
            raise InputError(f"vary: {name} needs a tolerance above 0 % and below 100 %")
    if len(vary) > _MOST_VARIED or not 0 <= samples <= 1000:
        raise InputError(f"vary: give at most {_MOST_VARIED} parameters and 0 to 1000 samples")
    points = [np.zeros(len(vary))]
    if vary:
        points += map(np.array, itertools.product((-1, 1), repeat=len(vary)))
        points += list(np.random.default_rng(seed).uniform(-1, 1, (samples, len(vary))))
    plants = []
    for point in points:
        shares = zip(vary, map(float, point), strict=True)
        varied = {name: values[name] * (1 + vary[name] * share) for name, share in shares}
        plants.append({name: values[name] for name in fixed} | varied)
    return plants
