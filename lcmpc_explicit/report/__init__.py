"""Plots, as matplotlib figures, and the HTML page."""

from lcmpc_explicit.controllers.pictures import plot_design
from lcmpc_explicit.report.maps import plot_differences, plot_proven, plot_switching
from lcmpc_explicit.report.page import write_report
from lcmpc_explicit.report.waves import plot_circuit, plot_run, plot_spectrum

__all__ = [
    "plot_circuit",
    "plot_design",
    "plot_differences",
    "plot_proven",
    "plot_run",
    "plot_spectrum",
    "plot_switching",
    "write_report",
]
