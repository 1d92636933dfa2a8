"""Which of a table's stored controllers to deploy, judged by the figures of its build."""

from __future__ import annotations

import math
from collections.abc import Mapping

from lcmpc_explicit.controllers.grid.evaluator import Performance
from lcmpc_explicit.controllers.nominal.figures import ProofFigures
from lcmpc_explicit.controllers.nominal.warnings import shortfall
from lcmpc_explicit.controllers.regulator.warnings import regulator_warnings
from lcmpc_explicit.host import quote_argument
from lcmpc_explicit.problem import varies
from lcmpc_explicit.store.reader import Store
from lcmpc_explicit.text import Section

LARGE_BYTES = 2**16  # all the flash of a small microcontroller for power conversion
# These two are in the unit of `Performance.loss`, where 0.1 is a tenth of exact MPC's cost, or
# about three points of coverage.
_LOSS_PER_DOUBLING = 0.1  # of the flash, beyond `LARGE_BYTES`
_CLEARLY = 0.05  # a smaller lead may be chance, as the figures come from samples


def recommended_kind(store: Store) -> str | None:
    """The kind to deploy; None if no stored controller proves anything of the whole problem."""
    if varies(store.design.problem):  # the other kinds serve only the nominal plant
        figures = store.regulator_figures
        return "regulator" if figures and figures.coverage else None
    return _best(_candidates(store))


def why_none(store: Store) -> str:
    """The cause and the remedy, for a table of which no kind is recommended."""
    if not store.stored_kinds:
        return "it stores no proof; build it again without --no-certify"
    if varies(store.design.problem) and not store.regulator_figures:
        return "it stores no regulator for its ranges and tolerances; build it again"
    return "what it stores for export proves nothing; its warnings give the cause and a remedy"


def recommendation_section(store: Store) -> Section:
    """The last lines of ``lcmpc build`` and ``lcmpc info``."""
    if (kind := recommended_kind(store)) is None:
        return Section(f"recommended: NONE. Do not deploy this table, as {why_none(store)}", [])
    if regulator := store.regulator_figures:
        about = f"SAFE on {regulator.coverage:.1%} of the box, in {regulator.bytes:,} bytes"
        flash, budget = regulator.bytes, regulator.max_bytes
        poor = bool(regulator_warnings(store, regulator))
    else:
        figures = store.figures(kind)
        about, poor = _in_brief(figures), bool(shortfall(kind, figures))
        flash, budget = _flash(figures), figures.size.max_bytes if figures.size else None
    rows = [("caution", "it is the best that is stored, but read the warnings above first")] * poor
    if flash > LARGE_BYTES and not budget:
        rows.append(("size", f"it is over 64 KiB; {_smaller(kind)}"))
    command = f"lcmpc export {quote_argument(store.location)} --controller {kind} -o firmware"
    return Section(f"recommended: {kind}, {about}", [*rows, ("export with", command)])


def better_kind_warnings(
    store: Store, kind: str, figures: ProofFigures, max_bytes: int | None
) -> list[str]:
    """A sentence if a stored kind within ``max_bytes`` is clearly better than this default."""
    others = {
        name: theirs
        for name, theirs in _candidates(store).items()
        if name != kind and _flash(theirs) <= (max_bytes or math.inf)
    }
    if (best := _best({kind: figures} | others)) not in others:
        return []
    return [
        f"The default, {kind}, is {_in_brief(figures)}, and the stored {best} is "
        f"{_in_brief(others[best])}; export that with --controller {best}."
    ]


def size_warnings(kind: str, flash: int, budget: int | None) -> list[str]:
    """A sentence if a default takes much flash, unless that is within a budget of the user's."""
    if flash <= LARGE_BYTES or budget:
        return []
    return [f"This {kind} takes {flash:,} bytes of flash, which is over 64 KiB; {_smaller(kind)}."]


def _smaller(kind: str) -> str:
    return (
        f"export with --max-bytes 64KiB for the best {kind} that fits, which may prove less or "
        "cost more"
    )


def _candidates(store: Store) -> dict[str, ProofFigures]:
    """The kinds that were fitted for firmware. The grid is not one: the tree is its small form."""
    stored = {kind: store.figures(kind) for kind in store.stored_kinds}
    return {kind: figures for kind, figures in stored.items() if figures.size}


def _best(candidates: Mapping[str, ProofFigures]) -> str | None:
    """The first that proves something and is not clearly worse than another."""
    losses = {kind: _loss(figures) for kind, figures in candidates.items() if figures.coverage}
    return next((k for k, loss in losses.items() if loss <= min(losses.values()) + _CLEARLY), None)


def _loss(figures: ProofFigures) -> float:
    doublings = math.log2(max(_flash(figures) / LARGE_BYTES, 1))
    return Performance(figures.coverage, figures.cost_ratio).loss + _LOSS_PER_DOUBLING * doublings


def _flash(figures: ProofFigures) -> int:
    return figures.size.bytes if figures.size else 0


def _in_brief(figures: ProofFigures) -> str:
    cost = f" at {figures.cost_ratio:.2f} times exact MPC's cost" if figures.cost_ratio else ""
    return (
        f"proven on {figures.coverage:.1%} of the feasible set{cost}, in {_flash(figures):,} bytes"
    )
