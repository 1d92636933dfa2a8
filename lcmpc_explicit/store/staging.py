"""Where a build writes: it holds a lock, and touches a finished table only to replace it."""

from __future__ import annotations

import contextlib
import json
import os
import shutil
import threading
import time
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from lcmpc_explicit.errors import TableError
from lcmpc_explicit.store.format import ENTRIES, VERSION, local_path, staging_folder
from lcmpc_explicit.store.reader import read_attributes

_LEASE_SECONDS = 30
_LOCK, _MARK = "lcmpc.lock", "lcmpc.txt"
_SCRAP = ".partial"  # zarr writes a file under this ending and then renames it


def free_bytes(location: str) -> int | None:
    """The room for a build at ``location``, counting what it has written; None behind a URL."""
    if (path := local_path(location)) is None:
        return None
    staging, written = staging_folder(path), 0
    for file in staging.rglob("*"):
        with contextlib.suppress(OSError):  # a running build renames files all the time
            written += file.stat().st_size
    return shutil.disk_usage(next(up for up in staging.parents if up.exists())).free + written


def building_at(location: str) -> contextlib.AbstractContextManager[str]:
    """Yields the place to write to. The table is at ``location`` once the block has succeeded."""
    path = local_path(location)
    return _at_url(location) if path is None else _in_folder(Path(os.path.realpath(path)))


def _busy(location: object, note: str = "") -> TableError:
    return TableError(
        f"{location}: another build is writing this table; wait for it{note}, or choose another "
        "path"
    )


@contextlib.contextmanager
def _in_folder(path: Path) -> Iterator[str]:
    from filelock import FileLock, Timeout

    _require_replaceable(path)
    staging = staging_folder(path)
    new, old, lock, mark = staging / "new", staging / "old", staging / _LOCK, staging / _MARK
    if staging.is_file() or (
        {entry.name for entry in staging.glob("*")} - {_LOCK} and not mark.exists()
    ):
        raise TableError(f"{staging} is needed for the build but holds other files; move them away")
    staging.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(lock, timeout=0).acquire()
    except Timeout:
        raise _busy(path) from None
    with held:
        mark.write_text("An unfinished `lcmpc build`. Run it again to resume, or remove this.\n")
        if old.exists() and not path.exists():
            old.rename(path)
        shutil.rmtree(old, ignore_errors=True)
        yield str(new)
        for scrap in list(new.rglob(f"*{_SCRAP}")):
            scrap.unlink()
        _require_replaceable(path)
        if path.exists():
            path.rename(old)
        new.rename(path)
        shutil.rmtree(old, ignore_errors=True)
        with contextlib.suppress(OSError):  # what someone else put there stays
            mark.unlink()
            lock.unlink()
            staging.rmdir()


def _require_replaceable(path: Path) -> None:
    if path.exists() and not (path.is_dir() and not any(path.iterdir())):
        names = [entry.name for entry in path.glob("*")]
        _require_only_table(path, read_attributes(str(path)), names)
    if os.path.ismount(path) or Path.cwd().is_relative_to(path):
        raise TableError(
            f"{path} is a mount point or the working folder, so a table cannot take its place; "
            "choose a path such as tables/NAME.zarr"
        )


def _require_only_table(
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
    ours = {*ENTRIES, *map(str, axes if isinstance(axes, list) else ()), ".DS_Store", "Thumbs.db"}
    if foreign := sorted(name for name in set(names) - ours if not name.endswith(_SCRAP)):
        raise TableError(
            f"{location} holds {foreign[0]}, which is not part of a table and would be lost; move "
            "it away, or choose another path"
        )


@contextlib.contextmanager
def _at_url(url: str) -> Iterator[str]:
    """Object stores neither rename nor lock: build in place, under a lease that is kept fresh."""
    import fsspec

    try:
        fs, root = fsspec.core.url_to_fs(url)
    except (ImportError, ValueError) as error:
        raise TableError(f"{url}: {error}; install its fsspec driver or use a folder") from None
    root = root.rstrip("/")
    lease, token = f"{root}.lock", uuid.uuid4().hex

    def holder() -> dict[str, Any]:
        try:
            found = json.loads(fs.cat_file(lease))
            return {"token": found["token"], "time": float(found["time"])}
        except FileNotFoundError:
            return {"token": None, "time": 0}
        except (KeyError, TypeError, ValueError):
            raise TableError(
                f"{url}.lock is needed for the build but holds something else; move it away"
            ) from None

    def renew() -> None:
        fs.pipe_file(lease, json.dumps({"token": token, "time": time.time()}).encode())

    def keep_fresh() -> None:
        while not stop.wait(_LEASE_SECONDS / 6):
            with contextlib.suppress(OSError):
                renew()

    if time.time() - holder()["time"] < _LEASE_SECONDS:
        raise _busy(url, f" ({_LEASE_SECONDS} s if it was killed)")
    if files := fs.find(root):
        attributes = read_attributes(url)
        names = (file.removeprefix(root).lstrip("/").partition("/")[0] for file in files)
        _require_only_table(url, attributes, names)
        if attributes and attributes.get("complete"):
            raise TableError(
                f"{url} holds a finished table, which cannot be replaced safely behind a URL; "
                "remove it, or choose another URL"
            )
    renew()
    if holder()["token"] != token:
        raise _busy(url)
    stop = threading.Event()
    thread = threading.Thread(target=keep_fresh, daemon=True)
    thread.start()
    try:
        yield url
    finally:
        stop.set()
        thread.join()
        with contextlib.suppress(OSError):
            fs.rm_file(lease)
