"""Where a build writes: it holds a lock, and touches a finished table only to replace it."""

from __future__ import annotations

import contextlib
import json
import shutil
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lcmpc_explicit.errors import TableError
from lcmpc_explicit.table.format import ENTRIES, VERSION, local_path, workshop
from lcmpc_explicit.table.store import read_attributes

_LEASE_SECONDS = 30


def free_bytes(location: str) -> int | None:
    """The room for a build at ``location``, counting what it has written; None behind a URL."""
    if (path := local_path(location)) is None:
        return None
    existing = next(folder for folder in path.resolve().parents if folder.exists())
    written = sum(file.stat().st_size for file in workshop(path).rglob("*") if file.is_file())
    return shutil.disk_usage(existing).free + written


def building_at(location: str) -> contextlib.AbstractContextManager[str]:
    """Yields the place to write to. The table is at ``location`` once the block has succeeded."""
    path = local_path(location)
    return _at_url(location) if path is None else _in_folder(path.resolve())


def _busy(location: object) -> TableError:
    return TableError(
        f"{location}: another build is writing this table; wait for it, or choose another path"
    )


@contextlib.contextmanager
def _in_folder(path: Path) -> Iterator[str]:
    from filelock import FileLock, Timeout

    _require_replaceable(path)
    shop = workshop(path)
    new, old, lock = shop / "new", shop / "old", shop / "lcmpc.lock"
    if shop.exists() and not lock.exists() and (shop.is_file() or any(shop.iterdir())):
        raise TableError(f"{shop} is needed for the build but holds other files; move them away")
    shop.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(lock, timeout=0).acquire()
    except Timeout:
        raise _busy(path) from None
    try:
        with held:
            if old.exists() and not path.exists():
                old.rename(path)
            shutil.rmtree(old, ignore_errors=True)
            yield str(new)
            _require_replaceable(path)
            if path.exists():
                path.rename(old)
            new.rename(path)
            shutil.rmtree(shop, ignore_errors=True)
    finally:
        with contextlib.suppress(OSError):
            lock.touch()  # marks the folder as ours, if it is still there


def _require_replaceable(path: Path) -> None:
    if not path.exists() or (path.is_dir() and not any(path.iterdir())):
        return
    attributes = read_attributes(str(path))
    if attributes is None:
        raise TableError(
            f"{path} exists and is not a table, so it is left alone; choose another path with -o"
        )
    if attributes.get("format_version") not in range(VERSION + 1):
        raise TableError(f"{path} is a table of a newer format; upgrade, or choose another path")
    ours = {*ENTRIES, *attributes.get("axes", ()), ".DS_Store", "Thumbs.db"}
    if foreign := sorted(entry.name for entry in path.iterdir() if entry.name not in ours):
        raise TableError(
            f"{path} holds {foreign[0]}, which is not part of a table and would be lost; move it "
            "away, or choose another path"
        )


@contextlib.contextmanager
def _at_url(url: str) -> Iterator[str]:
    """Object stores neither rename nor lock: build in place, under a lease that is kept fresh."""
    import fsspec

    try:
        fs, root = fsspec.core.url_to_fs(url)
    except (ImportError, ValueError) as error:
        raise TableError(f"{url}: {error}; install its fsspec driver or use a folder") from None
    lease, token = f"{root.rstrip('/')}.lock", uuid.uuid4().hex

    def holder() -> dict[str, Any]:
        try:
            return dict(json.loads(fs.cat_file(lease)))
        except (FileNotFoundError, ValueError):
            return {"token": None, "time": 0}

    def renew() -> None:
        fs.pipe_file(lease, json.dumps({"token": token, "time": time.time()}).encode())

    def keep_fresh() -> None:
        while not stop.wait(_LEASE_SECONDS / 6):
            with contextlib.suppress(OSError):
                renew()

    if time.time() - holder()["time"] < _LEASE_SECONDS:
        raise _busy(url)
    attributes = read_attributes(url)
    if fs.find(root) and (attributes is None or attributes.get("complete")):
        raise TableError(
            f"{url} holds a finished table or other files, which cannot be replaced safely behind "
            "a URL; remove them, or choose another URL"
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
