"""What a build may not write over, in a folder or behind a URL."""

from collections.abc import Iterable
from typing import Any

from lcmpc_explicit.errors import TableError
from lcmpc_explicit.store.format import ENTRIES, VERSION

SCRAP = ".partial"  # zarr writes a file under this ending and then renames it


def busy(location: object, note: str = "") -> TableError:
    return TableError(
        f"{location}: another build is writing this table; wait for it{note}, or choose another "
        "path"
    )


def require_only_table(
    location: object, attributes: dict[str, Any] | None, names: Iterable[str]
) -> None:
    """Refuse to overwrite these ``names`` unless all belong to a table of a known format."""
    if attributes is None:
        raise TableError(
            f"{location} exists and is not a table, so it is left alone; choose another path"
        )
    if attributes.get("format_version") not in range(VERSION + 1):
        raise TableError(
            f"{location} is a table of a newer format; upgrade, or choose another path"
        )
    axes = attributes.get("axes")
    ours = {*ENTRIES, *map(str, axes if isinstance(axes, list) else ())}
    if isinstance(arrays := attributes.get("checksums"), dict):
        ours |= {name.partition("/")[0] for name in arrays}
    if foreign := sorted(name for name in set(names) - ours if not name.endswith(SCRAP)):
        raise TableError(
            f"{location} holds {foreign[0]}, which is not part of a table and would be lost; move "
            "it away, or choose another path"
        )
