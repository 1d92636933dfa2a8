"""One self-contained HTML page to sign off."""

from __future__ import annotations

import base64
import io
import os
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from lcmpc_explicit.export.claim import state_claim
from lcmpc_explicit.export.sources import c_sources, verilog_sources
from lcmpc_explicit.report.maps import plot_design, plot_differences, plot_proven, plot_switching
from lcmpc_explicit.report.waves import plot_run, plot_spectrum
from lcmpc_explicit.table import Table, catalog_of
from lcmpc_explicit.verify.comparison import tabulate_runs
from lcmpc_explicit.verify.run import simulate
from lcmpc_explicit.verify.verdict import Verification
from lcmpc_explicit.verify.verification import verify_table


def write_report(
    table: Table, path: str | os.PathLike[str], *, controller: str | None = None, seed: int = 0
) -> Verification:
    """Verify a controller and write the page. For a rejected proof it has no figures."""
    result = verify_table(table, controller=controller, seed=seed)
    kind, figures, runs, exports = result.controller, [], [], []
    if result.closed_loop:
        maps = {
            "Cycle, tube and feasible set": plot_design(table.design),
            "Switching map": plot_switching(table, controller=kind),
            "Proven region": plot_proven(table, controller=kind),
            "Where the table and exact MPC differ": plot_differences(table, controller=kind),
        }
        if result.worst:
            start: dict[str, Any] = {
                "x": result.worst[0]["state"],
                "phase": result.worst[0]["phase"],
                "seed": seed,
            }
            runs = [simulate(table, controller=k, **start) for k in (kind, "exact", "standard")]
            settled = np.nan_to_num(result.closed_loop["settling_steps"] or 100)
            steps = int(max(3 * settled, 2 * table.problem.period, 40))
            early = [simulate(table, controller=k, steps=steps, **start) for k in (kind, "exact")]
            maps["Start-up from the worst start found"] = plot_run(*early)
            maps["Output spectrum in steady state"] = plot_spectrum(runs[0], runs[2])
        figures = [(title, _embed(figure)) for title, figure in maps.items()]
        if "tree" in catalog_of(table).store.attributes:
            tree = catalog_of(table).get("tree")
            claim = state_claim(catalog_of(table), tree, None, "c")
            c, verilog = c_sources(tree, "lcmpc", claim), verilog_sources(tree, "lcmpc", claim, 32)
            exports = [c._replace(latency=verilog.latency)]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("lcmpc_explicit.report"), autoescape=True
    )
    page = environment.get_template("report.html").render(
        table=table,
        result=result,
        figures=figures,
        exports=exports,
        runs="\n".join(tabulate_runs([run.summary() for run in runs])) if runs else "",
    )
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(page, encoding="utf-8")
    return result


def _embed(figure: Figure) -> str:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=110)
    return base64.b64encode(file.getvalue()).decode()
