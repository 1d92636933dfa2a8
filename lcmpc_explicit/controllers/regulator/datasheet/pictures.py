"""The report's pictures and words for a regulator."""

from __future__ import annotations

import html
import math
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.bounds.family import family_of
from lcmpc_explicit.controllers.kind import Page
from lcmpc_explicit.controllers.law import Status
from lcmpc_explicit.controllers.pictures import BLUE, GREY, PALE, Picture, draw_map, plain
from lcmpc_explicit.controllers.regulator.datasheet.bench import Traces
from lcmpc_explicit.controllers.regulator.datasheet.experiments import (
    Experiments,
    largest_in_magnitude,
)
from lcmpc_explicit.controllers.regulator.datasheet.plants import distinct_rows
from lcmpc_explicit.controllers.regulator.datasheet.sheet import DataSheet
from lcmpc_explicit.controllers.regulator.datasheet.words import (
    describe_family,
    describe_jumps,
    describe_when,
)
from lcmpc_explicit.controllers.regulator.law import RegulatorLaw
from lcmpc_explicit.controllers.verdict import Verification
from lcmpc_explicit.controllers.words import ASSUMPTIONS, describe_times
from lcmpc_explicit.problem import Problem
from lcmpc_explicit.problem.units import output_labels, parameter_labels, state_labels
from lcmpc_explicit.problem.views import nominal_readings

_PANELS_PER_ROW = 3
#: The picture of a step begins this share of the step's length before it.
_LEAD_IN = 1 / 8
#: The report's explanation of each label in a verification's findings.
_MEANINGS = {
    "safe": "The starts from which the constraints are proven to hold; with a delay, "
    "under some mode in force.",
    "from rest": "The step's first answer with every state at 0, within the readings' errors.",
    "assumes": "Each value stays within its range or tolerance.",
    "excess": "A proven bound, in the state's own unit.",
    "faults": "A test of the proof, with the noise at its bounds.",
    "mean error": "Output less reference, averaged.",
    "regulation": "How far that mean moves: line or load regulation.",
    "conduction": "Where a diode stops the current in most samples, with some corner of the parts.",
    "switching": "Averaged over the inputs.",
    "repeats": "Where the modes settle on a limit cycle of up to 64 samples.",
    "step": "The band is on the mean over a switching period.",
    "same mode": "How often the table and the solver agree.",
    "error": "Summed over steps of the conditions.",
}


def regulator_page(law: RegulatorLaw, result: Verification) -> Page:
    """The regulator's part of the report. The verification must have got as far as the proof."""
    assert result.proof is not None
    family = html.escape(describe_family(law.design.problem)).replace("+/-", "±")
    problem = law.design.problem
    when = describe_when(problem, result.proof) if problem.timer else describe_times(result.excess)
    when = html.escape(when + "," * bool(problem.timer))
    statement = (
        f"It answers SAFE on {100 * result.coverage:.1f} % of the box. From there it is "
        f"<strong>proven</strong> to keep the constraints {when} for "
        f"{family}. {describe_jumps(result.proof)} {ASSUMPTIONS} How well it regulates is "
        "<strong>simulated</strong>, not proven."
    )
    sheet = cast(DataSheet, result.data_sheet)
    return Page(statement, _MEANINGS, _draw_regulator(law, sheet, result.seed))


def _draw_regulator(law: RegulatorLaw, sheet: DataSheet, seed: int) -> list[Picture]:
    problem = law.design.problem
    experiments = Experiments(law, law, seed)
    pictures = []
    if problem.ranges:
        caption = (
            "Simulated, with noise. Each figure is the worst over the corners of the tolerances."
        )
        pictures.append(Picture("Steady state over the ranges", caption, draw_maps(problem, sheet)))
    for c, name in enumerate(problem.ranges):
        caption = "Simulated, with all else nominal. The table above has the worst case."
        pictures.append(Picture(f"A step of {name}", caption, draw_step(experiments, c)))
    return [
        *pictures,
        Picture("Start-up", "Simulated, on the nominal plant.", draw_start(experiments)),
        Picture(
            "Where a start is SAFE",
            "Proven for every plant in the ranges and tolerances, under the assumptions at the top "
            f"of this page.{'' if law.design.why_no_cycle else ' The mark is the nominal cycle.'}",
            draw_safe(law),
        ),
    ]


def draw_safe(law: RegulatorLaw) -> Figure:
    """Where a start is SAFE."""

    def paint(x: Floats, phase: Ints) -> Ints:
        return 1 * (
            law.first_answers(nominal_readings(law.design.problem, x), phase)[1] == Status.SAFE
        )

    return draw_map(law.design, paint, {"not proven": GREY, "SAFE": BLUE}, phased=False)


def draw_maps(problem: Problem, sheet: DataSheet) -> Figure:
    """Mean error, ripple and switching over the first two ranges, at the worst of the rest."""
    sides = [*sheet["conditions"].values(), [0.0]][:2]  # a single range gets a single column
    labels = parameter_labels(problem, problem.ranges)
    panels = [
        (f"{what} of {output}", np.array(values)[..., j])
        for j, output in enumerate(output_labels(problem))
        for what, values in (
            ("mean error", sheet["mean_error_map"]),
            ("ripple", sheet["ripple_map"]),
        )
    ]
    panels.append(("switching (kHz)", np.array(sheet["switching_frequency_map"]) / 1e3))
    if sheet["discontinuous_map"] is not None:
        panels.append(("discontinuous samples (%)", 100 * np.array(sheet["discontinuous_map"])))
    rows = math.ceil(len(panels) / _PANELS_PER_ROW)
    figure = Figure(figsize=(10, 3 * rows), layout="constrained")
    for place, (title, values) in enumerate(panels, 1):
        axis = figure.add_subplot(rows, _PANELS_PER_ROW, place)
        _draw_heat_map(axis, largest_in_magnitude(values.reshape(*map(len, sides), -1), axis=2))
        axis.set_title(plain(title), fontsize=10)
        axis.set_yticks(range(len(sides[0])), [f"{value:.3g}" for value in sides[0]])
        axis.set_xticks(
            range(len(sides[1])), [f"{value:.3g}" if len(labels) > 1 else "" for value in sides[1]]
        )
        axis.set(ylabel=plain(labels[0]), xlabel=plain("".join(labels[1:2])))
    return figure


def _draw_heat_map(axis: Axes, values: Floats) -> None:
    """Shade each value by its magnitude and print it. Only pale shades are used, so text shows."""
    magnitude = np.abs(values)
    axis.imshow(
        magnitude, cmap="Blues", vmin=0, vmax=2 * magnitude.max(), origin="lower", aspect="auto"
    )
    for (row, column), value in np.ndenumerate(values):
        text = f"{value:.3g}" if abs(value) > 10 else f"{value:.2g}"
        axis.text(column, row, text, ha="center", va="center", fontsize=9)


def draw_step(experiments: Experiments, c: int) -> Figure:
    """Range ``c`` steps from its least to its most and back, with all else nominal."""
    family = family_of(experiments.problem)
    traces, lengths = experiments.step_runs(family.nominal[None], c)
    points = np.tile(family.nominal, (sum(lengths), 1))
    points[:, c] = np.repeat([family.lower[c], family.upper[c], family.lower[c]], lengths)
    return _draw(traces, points, lengths[0] - int(_LEAD_IN * lengths[1]), c)


def draw_start(experiments: Experiments) -> Figure:
    """The nominal plant's start."""
    nominal = family_of(experiments.problem).nominal[None]
    traces = experiments.start_runs(nominal)
    return _draw(traces, nominal.repeat(len(traces.error), axis=0), 0, None)


def _draw(traces: Traces, points: Floats, first: int, stepped: int | None) -> Figure:
    """One run's outputs, states and ``stepped`` range, from the sample ``first`` on."""
    problem = traces.problem
    distinct, which = distinct_rows(points)
    reference = family_of(problem).reference(distinct)[which]
    lines = list(zip(output_labels(problem), (traces.error[:, 0] + reference).T, strict=True))
    lines += [
        pair
        for pair in zip(state_labels(problem), traces.states[:-1, 0].T, strict=True)
        if pair[0] not in output_labels(problem)
    ]
    if stepped is not None:
        lines.append((parameter_labels(problem, problem.ranges)[stepped], points[:, stepped]))
    figure = Figure(figsize=(9, 1.5 * len(lines) + 0.6), layout="constrained")
    axes = figure.subplots(len(lines), sharex=True, squeeze=False)[:, 0]
    time = np.arange(len(points) - first) * problem.plant.sample_time
    for axis, wanted in zip(axes, reference.T, strict=False):
        axis.plot(time, wanted[first:], c="0.7", lw=1)
    for j, axis in enumerate(axes[: reference.shape[1]] if problem.timer else ()):
        band = (
            part[first:, 0, j] + reference[first:, j]
            for part in (traces.lowest_error, traces.highest_error)
        )
        axis.fill_between(time, *band, color=PALE, lw=0)  # the ripple within each sample
    for axis, (label, values) in zip(axes, lines, strict=True):
        axis.plot(time, values[first:], lw=0.9)
        axis.set_ylabel(plain(label))
    axes[-1].set_xlabel("time")
    axes[-1].xaxis.set_major_formatter(EngFormatter("s"))
    return figure
