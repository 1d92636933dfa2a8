"""Redraw the figures and numbers of Xu and Lazar's two examples into out/paper."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import lcmpc_explicit as lc
from lcmpc_explicit.controllers.pictures import draw_map
from lcmpc_explicit.design import ellipsoidal_tube, phase_free_outer_set

OUT = Path("out/paper")


def redraw(name, start, steps, baseline):
    design = lc.compute_design(lc.load_problem(name))
    problem, ellipsoids = design.problem, ellipsoidal_tube(design.problem, design.cycle)
    print(design, end="\n\n")
    tubes = draw_map(
        design,
        lambda x, j: np.select(
            [ellipsoids[j[0]].contains(x), design.tube[j[0]].contains(x)], [2, 1]
        ),
        {"outside": "#e8e8e8", "polytopic tube": "#b5d0e8", "ellipsoidal tube": "#3b75af"},
    )
    runs = [lc.simulate(design, start, controller=k, steps=4800) for k in ["exact", *baseline]]
    summary = Figure(figsize=(9, 3.6), layout="constrained")
    plane, values = summary.subplots(1, 2)
    corners = phase_free_outer_set(problem, design.tube).vertices()
    offset = corners - corners.mean(axis=0)
    plane.fill(*corners[np.argsort(np.arctan2(*offset.T))].T, c="0.9", label="outer feasible set")
    for run in runs:
        plane.plot(*run.states.T, lw=0.7, label=run.controller)
        figures = run.summary()
        print(
            run.controller, {key: figures[key] for key in ("mean_error", "rms_error", "mean_state")}
        )
    plane.set(xlabel=problem.plant.states[0], ylabel=problem.plant.states[1])
    plane.legend()
    values.semilogy(lc.ExactMPC(design).solve(runs[0].states[:steps], runs[0].phases[:steps]).cost)
    values.set(xlabel="step", ylabel="value function")
    waves = lc.plot_run(
        *(lc.simulate(design, start, controller=r.controller, steps=steps) for r in runs)
    )
    figures = {"tubes": tubes, "feasible": lc.plot_design(design), "value": summary, "run": waves}
    for title, figure in figures.items():
        figure.savefig(OUT / f"{name}-{title}.png")


OUT.mkdir(parents=True, exist_ok=True)
redraw("two-mode", [-10, 7], 40, [])
redraw("buck-boost", [5, 0], 400, ["standard"])
