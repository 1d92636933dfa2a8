"""Runs against time and against frequency."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from lcmpc_explicit.arrays import Floats
from lcmpc_explicit.controllers.pictures import plain
from lcmpc_explicit.controllers.waveform import needs_player
from lcmpc_explicit.problem.units import output_labels, state_labels
from lcmpc_explicit.report.display import displayed
from lcmpc_explicit.verify.circuit import CircuitRun
from lcmpc_explicit.verify.run import Run, law_of

#: A waveform is drawn with up to this many points to a sample, and about that many in all.
_POINTS, _MOST_POINTS = 32, 2**20
_RIPPLE_SAMPLES = 16


def _waveform(run: Run) -> tuple[Floats, Floats, Floats]:
    affordable = _MOST_POINTS >> len(run.modes).bit_length()
    return run.waveform(max(min(_POINTS, affordable), 1))


def plot_run(run: Run, *others: Run) -> Figure:
    """The states and modes of one run or several, over the first one's cycle."""
    design, names = run.design, state_labels(run.design.problem)
    figure = Figure(figsize=(9, 1.7 * len(names) + 1.6), layout="constrained")
    axes = figure.subplots(len(names) + 1, sharex=True)
    is_played = needs_player(design.problem)
    paths = [_waveform(one)[:2] if is_played else (one.time, one.states) for one in (run, *others)]
    for i, name in enumerate(names):
        if law_of(run).follows_cycle:
            axes[i].plot(run.time[:-1], design.cycle.states[run.phases, i], c="0.8", label="cycle")
        axes[i].set_ylabel(plain(name))
        for each, (time, states) in zip((run, *others), paths, strict=True):
            axes[i].plot(time, states[:, i], lw=1, label=each.controller)
    pulsed = bool(design.problem.timer)
    for each in (run, *others):
        shown = design.problem.plant.u[each.modes] if pulsed else each.modes
        axes[-1].step(each.time[:-1], shown, where="post", lw=0.7)
    axes[-1].set(ylabel="duty ratio" if pulsed else "mode", xlabel="time")
    axes[-1].yaxis.set_major_locator(MaxNLocator(integer=not pulsed, nbins=4))
    axes[-1].xaxis.set_major_formatter(EngFormatter("s"))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return displayed(figure)


def plot_ripple(run: Run) -> Figure:
    """The states in continuous time over the last few samples of a run, which dots mark."""
    names = state_labels(run.design.problem)
    figure = Figure(figsize=(9, 1.5 * len(names) + 0.6), layout="constrained")
    axes = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    time, states, _ = _waveform(run)
    first = max(len(run.modes) - _RIPPLE_SAMPLES, 0)
    start = run.time[first]
    for i, axis in enumerate(axes):
        axis.plot(time[time >= start] - start, states[time >= start, i], lw=1)
        axis.plot(run.time[first:] - start, run.states[first:, i], ".", c="0.3")
        axis.set_ylabel(plain(names[i]))
        axis.ticklabel_format(axis="y", useOffset=False)
    axes[-1].set_xlabel("time")
    axes[-1].xaxis.set_major_formatter(EngFormatter("s"))
    return displayed(figure)


def plot_circuit(run: CircuitRun) -> Figure:
    """The circuit's states beside the model's: the whole run, and its end."""
    model, names = run.model, state_labels(run.model.design.problem)
    figure = Figure(figsize=(9, 1.9 * len(names) + 0.9), layout="constrained")
    axes = figure.subplots(len(names), 2, sharex="col", squeeze=False, width_ratios=(2, 1))
    for column, start in zip(
        axes.T, (0, run.time[-1] - 30 * model.design.problem.plant.sample_time), strict=True
    ):
        ours = run.time >= start
        theirs = (model.time >= start) & (model.time <= run.time[-1] * (1 + 1e-9))
        for i, axis in enumerate(column):
            axis.plot(run.time[ours], run.states[ours, i], lw=1, label="circuit, in ngspice")
            axis.plot(
                model.time[theirs],
                model.states[theirs, i],
                "." if start else "-",
                lw=0.5,
                alpha=0.7,
                label="model, at the samples",
            )
        column[-1].set_xlabel("time")
        column[-1].xaxis.set_major_formatter(EngFormatter("s"))
        column[-1].xaxis.set_major_locator(MaxNLocator(2 if start else 6))
    for axis, name in zip(axes[:, 0], names, strict=True):
        axis.set_ylabel(plain(name))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    return displayed(figure)


def plot_spectrum(run: Run, *others: Run) -> Figure:
    """The amplitude spectrum of each output, over the whole periods of each run's second half."""
    problem = run.design.problem
    figure = Figure(figsize=(9, 2 * len(problem.plant.outputs) + 0.8), layout="constrained")
    axes = figure.subplots(len(problem.plant.outputs), sharex=True, squeeze=False)[:, 0]
    for each in (run, *others):
        half = len(each.modes) // 2
        count = half // problem.period * problem.period or half
        outputs = _waveform(each)[2]
        points = len(outputs) // max(len(each.modes), 1)  # in each sample
        count *= points
        for i, axis in enumerate(axes if count > points else ()):
            amplitude = 2 * np.abs(np.fft.rfft(outputs[-count:, i]))[1:] / count
            frequency = np.fft.rfftfreq(count, problem.plant.sample_time / points)[1:]
            floor = max(amplitude.max() * 1e-6, 1e-30)
            axis.semilogy(frequency, np.maximum(amplitude, floor), lw=1, label=each.controller)
    for axis, label in zip(axes, output_labels(problem), strict=True):
        axis.set_ylabel(plain(f"amplitude of {label}"))
    axes[-1].set_xlabel("frequency")
    if needs_player(problem):  # the switching frequency's harmonics then lie far to the right
        axes[-1].set_xscale("log")
    axes[-1].xaxis.set_major_formatter(EngFormatter("Hz"))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    return displayed(figure)
