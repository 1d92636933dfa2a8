"""What writers and readers of a stored table agree on. docs/table-format.md describes it."""

from __future__ import annotations

import hashlib
import json
import os
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from zarr.storage import FsspecStore, LocalStore

from lcmpc_explicit.errors import TableError

FORMAT = "lcmpc-explicit table"
VERSION = 2
PROVEN_KINDS = ("certified", "tree")  # the controllers that are stored with a proof
ENTRIES = ("zarr.json", "phase", "step", "modes", "cost", "solved", "certified", "tree")


def axis_names(states: tuple[str, ...]) -> list[str]:
    """The states' names, lengthened where they would clash as file names."""
    taken, names = {*ENTRIES, "node", "field"}, []
    for state in states:
        name = "".join(c if c.isalnum() else "_" for c in state).lstrip("_")[:64] or "x"
        while name.casefold() in taken:
            name += "_"
        taken.add(name.casefold())
        names.append(name)
    return names


def checksum(chunk: np.ndarray) -> int:
    """The CRC-32 of a chunk's values, little-endian and in C order."""
    return zlib.crc32(np.ascontiguousarray(chunk, chunk.dtype.newbyteorder("<")).tobytes())


def digest(attributes: Mapping[str, Any]) -> str:
    """The SHA-256 of a table's attributes, apart from the digest itself."""
    rest = {key: value for key, value in attributes.items() if key != "digest"}
    return hashlib.sha256(json.dumps(rest, sort_keys=True).encode()).hexdigest()


def local_path(location: str) -> Path | None:
    """The folder that ``location`` names, or None for an fsspec URL."""
    if not location or "\0" in location:
        raise TableError(f"{location!r} is not a path; give one such as tables/NAME.zarr")
    location = location.removeprefix("file://")
    return None if "://" in location else Path(os.path.expanduser(location))  # noqa: PTH111


def zarr_store(location: str, *, read_only: bool) -> Any:
    """The store at ``location``. Given a string, zarr would guess, differently in each release."""
    if (path := local_path(location)) is None:
        return FsspecStore.from_url(location, read_only=read_only)
    return LocalStore(path.absolute(), read_only=read_only)


def staging_folder(path: Path) -> Path:
    """The folder beside a table where its next version is put together."""
    path = Path(os.path.realpath(path))  # Path.resolve raises on a loop of links
    return path.parent / f"{path.name}.build"
