"""What writers and readers of a stored table agree on. docs/table-format.md describes it."""

import hashlib
import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lcmpc_explicit.host import is_device_name

FORMAT = "lcmpc-explicit table"
VERSION = 3
# No axis takes one of these names. The list is part of the format, so it does not follow the kinds.
ENTRIES = (
    "zarr.json",
    "phase",
    "step",
    "modes",
    "cost",
    "solved",
    "certified",
    "tree",
    "block",
    "regulator",
)


def axis_names(states: tuple[str, ...]) -> list[str]:
    """The states' names, lengthened where they would clash or be refused as folder names."""
    taken, names = {*ENTRIES, "node", "field"}, []
    for state in states:
        name = "".join(c if c.isalnum() else "_" for c in state).lstrip("_")[:64] or "x"
        while name.casefold() in taken or is_device_name(name):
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


class Array(NamedTuple):
    """An array to store, with the names of its dimensions."""

    values: np.ndarray
    axes: list[str]
    over_cells: bool = False  # if so, it has a chunk for each phase and tile; otherwise just one


class Part(NamedTuple):
    """What one kind of controller stores: a group of arrays, and an attribute of the root."""

    arrays: Mapping[str, Array]
    attributes: dict[str, Any]


@dataclass(frozen=True)
class BuildFigures:
    """The work of the run that finished a table; ``seconds`` has an entry for each step."""

    solves: int
    chunks: int
    resumed_chunks: int
    seconds: dict[str, float]
