"""Figures as PNG, for the page and for a notebook."""

import io
from functools import partial

from matplotlib.figure import Figure


def as_png(figure: Figure) -> bytes:
    """The figure at a screen's resolution."""
    figure.savefig(file := io.BytesIO(), format="png", dpi=110)
    return file.getvalue()


def displayed(figure: Figure) -> Figure:
    """The same figure, which a notebook now draws even if pyplot has never been used."""
    vars(figure)["_repr_png_"] = partial(as_png, figure)
    return figure
