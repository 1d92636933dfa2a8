"""Where a build writes: it holds a lock, and touches a finished table only to replace it."""

import contextlib
import os
import shutil
from collections.abc import Iterator
from pathlib import Path

from lcmpc_explicit.errors import NoSolutionError, TableError
from lcmpc_explicit.host import flush, is_clutter, retried
from lcmpc_explicit.store.lease import leased
from lcmpc_explicit.store.location import local_path, staging_folder
from lcmpc_explicit.store.overwrite import SCRAP, busy, require_only_table
from lcmpc_explicit.store.reader import read_attributes

_LOCK, _MARK = "lcmpc.lock", "lcmpc.txt"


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
    return leased(location) if path is None else _in_folder(Path(os.path.realpath(path)))


@contextlib.contextmanager
def _in_folder(path: Path) -> Iterator[str]:
    from filelock import FileLock, Timeout

    _require_replaceable(path)
    staging = staging_folder(path)
    new, old, lock, mark = staging / "new", staging / "old", staging / _LOCK, staging / _MARK
    if staging.is_file() or (_entries(staging) - {_LOCK} and not mark.exists()):
        raise TableError(f"{staging} is needed for the build but holds other files; move them away")
    staging.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(lock, timeout=0).acquire()
    except Timeout:
        raise busy(path) from None
    with contextlib.ExitStack() as at_exit:
        at_exit.callback(_remove_if_idle, staging)  # last, as Windows removes no file that is open
        at_exit.enter_context(held)
        mark.write_text("An unfinished `lcmpc build`. Run the same command again to resume it.\n")
        if old.exists() and not path.exists():
            retried(old.rename, path)
        if old.exists():
            retried(shutil.rmtree, old)
        try:
            yield str(new)
        except NoSolutionError:
            if not new.exists():  # there is nothing to resume
                retried(mark.unlink)
            raise
        for scrap in list(new.rglob(f"*{SCRAP}")):
            retried(scrap.unlink)
        _require_replaceable(path)
        _replace(path, new, old)
        with contextlib.suppress(OSError):  # the mark stays with whatever cannot go yet
            if old.exists():
                retried(shutil.rmtree, old)
            retried(mark.unlink)


def _remove_if_idle(staging: Path) -> None:
    """Remove the staging folder, unless it holds a build that can be resumed."""
    with contextlib.suppress(OSError):
        if (staging / "new").exists():
            return
        (staging / _LOCK).unlink(missing_ok=True)
        if not _entries(staging):  # what someone else put there stays
            for clutter in staging.iterdir():
                clutter.unlink()
            staging.rmdir()


def _replace(path: Path, new: Path, old: Path) -> None:
    """Put ``new`` at ``path``. If the power fails meanwhile, the disk holds one table whole."""
    for entry in (*new.rglob("*"), new):
        retried(flush, entry)
    if path.exists():
        retried(path.rename, old)
    try:
        retried(new.rename, path)
    except OSError:
        if old.exists():
            retried(old.rename, path)
        raise
    flush(path.parent)


def _entries(folder: Path) -> set[str]:
    """The names in a folder, without a file manager's clutter."""
    names = (entry.name for entry in folder.iterdir()) if folder.is_dir() else ()
    return {name for name in names if not is_clutter(name)}


def _require_replaceable(path: Path) -> None:
    if path.exists() and not (path.is_dir() and not _entries(path)):
        require_only_table(path, read_attributes(str(path)), _entries(path))
    if os.path.ismount(path) or Path.cwd().is_relative_to(path):
        raise TableError(
            f"{path} is a mount point or the working folder, so a table cannot take its place; "
            "choose a path such as tables/NAME.zarr"
        )
