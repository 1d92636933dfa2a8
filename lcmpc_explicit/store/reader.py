"""Read a stored table, a chunk at a time, trusting nothing that fails its checksum."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from lcmpc_explicit.design import Design, search_refusal
from lcmpc_explicit.errors import InputError, TableError
from lcmpc_explicit.geometry.grid import Grid
from lcmpc_explicit.store.access import raise_unless_about_contents, reaching, refusal, zarr_store
from lcmpc_explicit.store.chunks import chunk_counts, chunk_region, tile_shape
from lcmpc_explicit.store.format import FORMAT, VERSION, BuildFigures, checksum, digest
from lcmpc_explicit.store.location import local_path, staging_folder


def _open_group(location: str) -> zarr.Group:
    store = zarr_store(location, read_only=True)
    return zarr.open_group(store, mode="r", zarr_format=3, use_consolidated=False)


def read_attributes(location: str) -> dict[str, Any] | None:
    """The attributes of the table at ``location``, finished or not; None if it is no table.

    Raises a TableError if the place cannot be read, as that does not tell what it holds.
    """
    try:
        attributes = _open_group(location).attrs.asdict()
    except Exception as error:  # what zarr raises for other contents varies greatly
        raise_unless_about_contents(location, error)
        return None
    return attributes if attributes.get("format") == FORMAT else None


def _exists(path: Path) -> bool:
    """Unlike ``os.path.exists``, this does not take a refusal for an answer."""
    try:
        path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


class Store:
    """A finished table. With ``strict`` off, checksums are ignored, for the checker's sake."""

    def __init__(self, location: str | os.PathLike[str], *, strict: bool = True) -> None:
        self.location, self._strict = os.fspath(location), strict
        source = self._find()
        attributes = read_attributes(source)
        if attributes is None:
            raise TableError(
                f"{self.location} is not a table: it has no zarr.json, or not a table's; give "
                "the place that `lcmpc build` wrote to, or restore that file from a copy"
            )
        version = attributes.get("format_version")
        if isinstance(version, int) and version > VERSION:
            raise TableError(
                f"{self.location} has the newer format version {version}, and this release reads "
                f"up to {VERSION}; upgrade lcmpc-explicit"
            )
        if attributes.get("complete") is not True:
            raise self._unfinished()
        if strict and attributes.get("digest") != digest(attributes):
            raise self.damaged("its description was changed after the build")
        self.attributes, self.version = attributes, version if isinstance(version, int) else VERSION
        with self.reading("its description"):
            group = _open_group(source)
            self._arrays: dict[str, Any] = {name: group[name] for name in attributes["checksums"]}
            self.design = Design.from_dict(
                attributes["design"] | {"problem": attributes["problem"]}
            )
            self._grid = self.grid_of(attributes["cells"]) if attributes["cells"] else None
            self.cells = self._grid.cells if self._grid else ()
            self.shape = (self.design.problem.period, *self.cells)
            self.chunks = (1, *tile_shape(self.cells))
            self.chunk_count = math.prod(chunk_counts(self.shape, self.chunks))
            for name, array in self._arrays.items():
                expected = attributes["checksums"][name]
                found = [list(array.shape), str(array.dtype), array.nchunks]
                if found != [expected["shape"], expected["dtype"], len(expected["crc32"])]:
                    raise self.damaged(f"{name} has the wrong shape or type")
        if path := local_path(source):
            for name, array in self._arrays.items():
                if self._count_chunks(path / name / "c") < array.nchunks:
                    raise self.damaged(f"a chunk of {name} is missing")

    @property
    def grid(self) -> Grid:
        """The grid that was searched."""
        self.require_search("a grid")
        assert self._grid is not None
        return self._grid

    def require_search(self, wanted: str) -> None:
        """Refuse what is ``wanted`` if no grid was searched, which leaves ``cells`` empty."""
        if not self.cells:
            raise InputError(
                f"{self.location} holds only a regulator, so use that. It cannot give {wanted}, "
                f"as no controller for the nominal plant was built: {search_refusal(self.design)}"
            )

    def damaged(self, reason: str) -> TableError:
        """The error for a table that cannot be trusted."""
        return TableError(f"{self.location} is damaged: {reason}; restore it or build it again")

    def region(self, number: int) -> tuple[slice, ...]:
        """The phases and cells of one chunk."""
        return chunk_region(self.shape, self.chunks, number)

    def read_chunk(self, name: str, number: int) -> np.ndarray:
        """One chunk of an array."""
        with self.reading(f"chunk {number} of {name}"):
            array = self._arrays[name]
            values = np.asarray(array[chunk_region(array.shape, array.chunks, number)])
            expected = self.attributes["checksums"][name]["crc32"][number]
        if self._strict and checksum(values) != expected:
            raise self._changed(f"chunk {number} of {name} was changed")
        return values

    def read(self, name: str) -> np.ndarray:
        """A whole array."""
        array = self._arrays[name]
        values = np.empty(array.shape, array.dtype)
        for number in range(array.nchunks):
            values[chunk_region(array.shape, array.chunks, number)] = self.read_chunk(name, number)
        return values

    def audit(self) -> None:
        """Read every chunk against its checksum, keeping none."""
        for name, array in self._arrays.items():
            for number in range(array.nchunks):
                self.read_chunk(name, number)

    @property
    def build(self) -> BuildFigures:
        """The work that the build took."""
        return BuildFigures(**self.attributes["build"])

    def grid_of(self, cells: list[int]) -> Grid:
        """The grid with these cells over the problem's box."""
        return Grid(self.design.problem.lower, self.design.problem.upper, tuple(cells))

    def _find(self) -> str:
        path = local_path(self.location)
        if path is None:
            return self.location
        with reaching(self.location):
            if _exists(path):
                return str(path)
            if _exists(old := staging_folder(path) / "old"):
                return str(old)  # a build was stopped between the two moves that replace a table
            if _exists(staging_folder(path)):
                raise self._unfinished()
        raise TableError(f"{self.location}: no such table; make it with `lcmpc build`")

    def _count_chunks(self, folder: Path) -> int:
        def refuse(error: OSError) -> None:
            if not isinstance(error, FileNotFoundError | NotADirectoryError):
                raise refusal(self.location, error, writing=False) from None

        walk = os.walk(folder, onerror=refuse)
        return sum(name.isdigit() for _, _, names in walk for name in names)

    def _changed(self, reason: str) -> TableError:
        """Chunks are read late, so a mismatch may only mean that a new build took their place."""
        now = read_attributes(self.location) or self.attributes
        if now.get("digest") != self.attributes.get("digest"):
            return TableError(f"{self.location} was built again since it was opened; open it anew")
        return self.damaged(reason)

    def _unfinished(self) -> TableError:
        return TableError(
            f"{self.location} is incomplete: its build is running or was interrupted; run the "
            "same `lcmpc build` command again to resume it"
        )

    @contextmanager
    def reading(self, what: str) -> Iterator[None]:
        """Within this block, an error is taken for a sign that ``what`` is damaged."""
        try:
            yield
        except FileNotFoundError:
            raise self._changed(f"{what} is missing") from None
        except Exception as error:  # as varied as the codecs
            raise_unless_about_contents(self.location, error)
            raise self._changed(f"{what} cannot be decoded ({error})") from None
