"""Write a table chunk by chunk, picking up where an interrupted build stopped."""

from dataclasses import asdict
from typing import Any

import numpy as np
import zarr

from lcmpc_explicit.arrays import Floats, Ints
from lcmpc_explicit.design import Design
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.store.access import raise_unless_about_contents, zarr_store
from lcmpc_explicit.store.chunks import Chunk, chunk_region, tile_shape
from lcmpc_explicit.store.format import (
    FORMAT,
    VERSION,
    BuildFigures,
    Part,
    axis_names,
    checksum,
    digest,
)
from lcmpc_explicit.store.reader import read_attributes
from lcmpc_explicit.store.resume import job_digest

# Named, not imported: the codec classes have moved between releases of zarr.
_CODEC: Any = {"name": "zstd", "configuration": {"level": 1, "checksum": True}}
_UNWRITTEN = -2


class Writer:
    """An unfinished table. Different chunks may be written from different threads.

    Without a ``grid``, it holds nothing but the parts of the kinds that need no search.
    """

    def __init__(
        self, location: str, design: Design, grid: Grid | None, adaptive: bool, refined: bool
    ) -> None:
        self._location, self._p = location, design.problem.period
        self._axes = axis_names(design.problem.plant.states)
        stored, cells = design.to_dict(), grid.cells if grid else ()
        self._attributes: dict[str, Any] = {
            "format": FORMAT,
            "format_version": VERSION,
            "complete": False,
            "problem": stored.pop("problem"),
            "design": stored,
            "cells": list(cells),
            "axes": self._axes,
            "adaptive": adaptive,
            "refined": refined,
            "job": job_digest(design, adaptive, cells),
        }
        self.resumed = (read_attributes(location) or {}).get("job") == self._attributes["job"]
        store = zarr_store(location, read_only=False)
        if self.resumed:
            self._group = zarr.open_group(store, mode="r+", zarr_format=3)
            self._group.attrs.put(self._attributes)
        else:  # in one write, so that whatever is there can always be told to be ours
            self._group = zarr.create_group(store, overwrite=True, attributes=self._attributes)
        self._arrays: dict[str, Any] = {}
        self._checksums: dict[str, Any] = {}
        self._searched = ["modes", *["solved"] * adaptive, "cost"]
        self.chunk_count = 0
        if grid:
            self._open_search(grid, design.problem.horizon, adaptive)

    def _open_search(self, grid: Grid, horizon: int, adaptive: bool) -> None:
        self._write("phase", np.arange(self._p), ["phase"])
        self._write("step", np.arange(horizon), ["step"])
        for i, name in enumerate(self._axes):
            self._write(name, grid.centers(np.arange(grid.cells[i])[:, None])[:, i], [name])
        shape, chunks = (self._p, *grid.cells), (1, *tile_shape(grid.cells))
        axes = ["phase", *self._axes]
        self._open(
            "modes", (*shape, horizon), (*chunks, horizon), np.int8(_UNWRITTEN), [*axes, "step"]
        )
        if adaptive:
            self._open("solved", shape, chunks, np.int8(_UNWRITTEN), axes)
        self._open("cost", shape, chunks, np.float64(np.nan), axes)
        self.chunk_count = self._arrays["cost"].nchunks

    def unfinished_chunks(self) -> list[int]:
        """The chunks that an earlier run did not leave whole."""
        return [k for k in range(self.chunk_count) if not (self.resumed and self._adopt(k))]

    def write_chunk(self, chunk: Chunk) -> None:
        """Store the search's results for one chunk."""
        for name in self._searched:
            self._put(name, chunk.number, getattr(chunk, name))

    def search_results(self) -> tuple[Ints, Floats]:
        """The first modes and the costs of all cells, each (p, cells)."""
        cost = self._arrays["cost"]
        first = np.empty(cost.shape, np.int8)
        for number in range(self.chunk_count):
            region = chunk_region(cost.shape, cost.chunks, number)
            first[region] = self._arrays["modes"][region][..., 0]
        return first.reshape(self._p, -1), cost[...].reshape(self._p, -1)

    def write_part(self, name: str, part: Part) -> None:
        """Store one kind of controller."""
        for key, (values, axes, over_cells) in part.arrays.items():
            chunks = (1, *tile_shape(values.shape[1:])) if over_cells else None
            self._write(f"{name}/{key}", values, axes, chunks)
        self._attributes[name] = part.attributes

    def drop_part(self, name: str) -> None:
        """Remove what an interrupted run with other options may have stored under this name."""
        if name in self._group:
            del self._group[name]

    def finish(self, build: BuildFigures, warnings: list[str], diagnosis: str | None) -> None:
        """Mark the table complete, in one write that also seals it."""
        self._attributes |= {"warnings": warnings, "diagnosis": diagnosis}
        self._attributes |= {"build": asdict(build), "checksums": self._checksums, "complete": True}
        self._group.attrs.put(self._attributes | {"digest": digest(self._attributes)})

    def _open(
        self, name: str, shape: tuple[int, ...], chunks: tuple[int, ...], fill: Any, axes: list[str]
    ) -> None:
        """Make an array. The chunks of an earlier run of the same search stay where they are."""
        config: Any = {"write_empty_chunks": True}
        array: Any = None
        if self.resumed and name in ("modes", "solved", "cost"):
            try:
                array = self._group[name]
            except (KeyError, TypeError, ValueError) as error:  # absent, or torn
                raise_unless_about_contents(self._location, error)
        if array is None:
            array = self._group.create_array(
                name,
                shape=shape,
                chunks=chunks,
                dtype=fill.dtype,
                fill_value=fill,
                compressors=[_CODEC],
                dimension_names=axes,
                config=config,
                overwrite=True,
            )
        self._arrays[name] = array
        crcs = [0] * array.nchunks
        self._checksums[name] = {"shape": list(shape), "dtype": str(fill.dtype), "crc32": crcs}

    def _put(self, name: str, number: int, values: np.ndarray) -> None:
        array = self._arrays[name]
        values = values.astype(array.dtype, copy=False)
        array[chunk_region(array.shape, array.chunks, number)] = values
        self._checksums[name]["crc32"][number] = checksum(values)

    def _write(
        self, name: str, values: np.ndarray, axes: list[str], chunks: tuple[int, ...] | None = None
    ) -> None:
        chunks = chunks or values.shape
        self._open(name, values.shape, chunks, values.dtype.type(-1), axes)
        for number in range(self._arrays[name].nchunks):
            self._put(name, number, values[chunk_region(values.shape, chunks, number)])

    def _adopt(self, number: int) -> bool:
        for name in self._searched:
            array = self._arrays[name]
            try:
                values = array[chunk_region(array.shape, array.chunks, number)]
            except Exception as error:  # a torn chunk fails in whichever codec meets it first
                raise_unless_about_contents(self._location, error)
                return False
            if not (values > _UNWRITTEN).all():
                return False
            self._checksums[name]["crc32"][number] = checksum(values)
        return True
