"""Maps of a table's controllers over the state space."""

from __future__ import annotations

from matplotlib.figure import Figure

from lcmpc_explicit.controllers.pictures import draw_switching
from lcmpc_explicit.report.display import displayed
from lcmpc_explicit.table import Table, catalog_of


def plot_switching(table: Table, *, controller: str | None = None) -> Figure:
    """The mode that a controller applies; for a regulator, at a start."""
    return displayed(draw_switching(catalog_of(table).kind(controller).law))


def plot_proven(table: Table, *, controller: str | None = None) -> Figure:
    """Where a controller answers CERTIFIED, beside where the MPC is feasible; or SAFE."""
    return displayed(catalog_of(table).kind(controller).plot_proven())


def plot_differences(table: Table, *, controller: str | None = None) -> Figure:
    """Where a controller's mode is not exact MPC's."""
    return displayed(catalog_of(table).kind(controller).plot_differences())
