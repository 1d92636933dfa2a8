"""Which of a table's stored controllers to deploy, judged by the figures of its build."""

import math
from collections.abc import Mapping, Sequence

from lcmpc_explicit.controllers.kind import Kind, Standing
from lcmpc_explicit.host import quote_argument
from lcmpc_explicit.text import Section

LARGE_BYTES = 2**16  # all the flash of a small microcontroller for power conversion
# These two are in the unit of `Performance.loss`, where 0.1 is a tenth of exact MPC's cost, or
# about three points of coverage.
_LOSS_PER_DOUBLING = 0.1  # of the flash, beyond `LARGE_BYTES`
_CLEARLY = 0.05  # a smaller lead may be chance, as the figures come from samples


def recommended_kind(kinds: Sequence[Kind]) -> Kind | None:
    """The one of these to deploy; None if none for firmware is proven and near its reference."""
    return _best({kind: standing for kind in kinds if (standing := kind.standing())})


def why_none(kinds: Sequence[Kind]) -> str:
    """The cause and the remedy, if none of these is recommended."""
    if not kinds:
        return "it stores no proof; build it again without --no-certify"
    if any((standing := kind.standing()) and standing.coverage for kind in kinds):
        return "its output misses the reference; its warnings give the cause and a remedy"
    return "what it stores for export proves nothing; its warnings give the cause and a remedy"


def recommendation_section(location: str, kinds: Sequence[Kind]) -> Section:
    """The last lines of ``lcmpc build`` and ``lcmpc info``."""
    if not ((kind := recommended_kind(kinds)) and (standing := kind.standing())):
        return Section(f"recommended: NONE. Do not deploy this table, as {why_none(kinds)}", [])
    rows = []
    if standing.is_poor or kind.timing.warnings():
        rows.append(("caution", "it is the best that is stored, but read the warnings above first"))
    if standing.flash > LARGE_BYTES and not standing.budget:
        rows.append(("size", f"it is over 64 KiB; {_smaller(kind.name)}"))
    command = f"lcmpc export {quote_argument(location)} --controller {kind.name} -o firmware"
    return Section(f"recommended: {kind.name}, {standing.words}", [*rows, ("export with", command)])


def better_kind_warnings(
    default: Kind, standing: Standing, kinds: Sequence[Kind], max_bytes: int | None
) -> list[str]:
    """A sentence if one of ``kinds`` fits in ``max_bytes`` and clearly beats the default."""
    others = {
        kind: theirs
        for kind in kinds
        if kind.name != default.name
        and (theirs := kind.standing())
        and theirs.flash <= (max_bytes or math.inf)
    }
    if (best := _best({default: standing} | others)) is None or best is default:
        return []
    return [
        f"The default, {default.name}, is {standing.words}, and the stored {best.name} is "
        f"{others[best].words}; export that with --controller {best.name}."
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


def _best(candidates: Mapping[Kind, Standing]) -> Kind | None:
    """The first that is proven, holds the reference, and is not clearly worse than another."""
    losses = {
        kind: standing.loss + _LOSS_PER_DOUBLING * math.log2(max(standing.flash / LARGE_BYTES, 1))
        for kind, standing in candidates.items()
        if standing.coverage and standing.is_near
    }
    return next((k for k, loss in losses.items() if loss <= min(losses.values()) + _CLEARLY), None)
