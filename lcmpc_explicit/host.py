"""Where operating systems and their desktops differ, and how to write files whole on any."""

import contextlib
import csv
import errno
import hashlib
import io
import os
import re
import shlex
import shutil
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TypeVar

_Result = TypeVar("_Result")

_RETRY_SECONDS = 5
_DEVICE = re.compile(r"(con|prn|aux|nul|(com|lpt)[0-9¹²³]) *(\..*)?", re.IGNORECASE)
_CLUTTER = (".ds_store", ".directory", "desktop.ini", "thumbs.db", "ehthumbs.db")


def on_windows() -> bool:
    """Whether this is Windows."""
    return sys.platform == "win32"


def is_device_name(name: str) -> bool:
    """Whether Windows keeps this name for a device, so that no file or folder can have it."""
    return bool(_DEVICE.fullmatch(name))


def is_clutter(name: str) -> bool:
    """Whether a file manager leaves files of this name in any folder that it shows or copies."""
    return name.startswith("._") or name.casefold() in _CLUTTER


def quote_argument(word: str) -> str:
    """``word`` as it is typed here: for sh, or for both cmd and PowerShell."""
    if not on_windows():
        return shlex.quote(word)
    if re.fullmatch(r"[\w./\\:-]+", word):
        return word
    return '"' + re.sub(r'(\\*)("|$)', lambda end: 2 * end[1] + '\\"' * len(end[2]), word) + '"'


def retry_pauses() -> Iterator[float]:
    """The seconds to wait before each new try at a file that is refused.

    On Windows a file cannot be renamed or removed while a virus scanner or an indexer reads it.
    """
    pause, waited = 0.01, 0.0
    while waited < _RETRY_SECONDS:
        yield pause
        pause, waited = min(2 * pause, 0.5), waited + pause


def retried(call: Callable[..., _Result], *arguments: object) -> _Result:
    """Make a call that renames or removes, and try again while it is refused."""
    for pause in retry_pauses():
        try:
            return call(*arguments)
        except PermissionError:
            time.sleep(pause)
    return call(*arguments)


def flush(entry: Path) -> None:
    """Write a file, or a folder's list of names, through to the disk where the system can."""
    is_folder = entry.is_dir()
    if is_clutter(entry.name) and not is_folder:
        return
    try:
        handle = os.open(entry, os.O_RDONLY if is_folder else os.O_RDWR)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
    except OSError as error:  # Windows opens no folder, and some file systems cannot flush
        if not (is_folder or error.errno in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS)):
            raise


def write_file(path: str | os.PathLike[str], content: str | bytes) -> None:
    """Write one file whole, or else leave it as it was. Text gets this system's line ends."""
    if isinstance(content, str):
        content = content.replace("\n", os.linesep).encode()
    write_files({Path(path): content})


def write_csv(path: str | os.PathLike[str], rows: Iterable[Iterable[object]]) -> None:
    """The same for a CSV file."""
    csv.writer(text := io.StringIO()).writerows(rows)
    write_file(path, text.getvalue().encode())


def write_files(files: Mapping[Path, bytes]) -> None:
    """Write all of these files, and any folders that they need, or else change nothing.

    Each is written beside its place, and is moved there once all are on the disk. The old files
    leave first, in reverse order. So even a power failure never mixes old files with new ones, and
    none is ever there without those that come before it.
    """
    places: dict[Path, Path] = {}
    with contextlib.ExitStack() as undo:
        for path, content in files.items():
            with _blamed_on(path):
                if path.exists() and not path.is_file():  # a pipe or a device is not replaced
                    path.write_bytes(content)
                else:
                    places[path] = Path(os.path.realpath(path))
                    _write_beside(places[path], content, undo)
        # A lone file takes the place of the old one in a single step.
        several = dict(reversed(places.items())) if len(places) > 1 else {}
        for path, place in several.items():
            with _blamed_on(path):
                _beside(place, "old").unlink(missing_ok=True)
                undo.callback(_attempt, os.replace, _beside(place, "old"), place)
                if place.exists():
                    retried(os.replace, place, _beside(place, "old"))
        for path, place in places.items():
            with _blamed_on(path):
                if several:
                    undo.callback(_attempt, os.unlink, place)
                retried(os.replace, _beside(place, "new"), place)
        undo.pop_all()
    for place in several.values():
        _attempt(os.unlink, _beside(place, "old"))
    for folder in {place.parent for place in places.values()}:
        flush(folder)


def _write_beside(place: Path, content: bytes, undo: contextlib.ExitStack) -> None:
    """Put the new file on the disk, and leave with ``undo`` the calls that take it away again."""
    for folder in reversed(place.parents):
        if not folder.exists():
            undo.callback(_attempt, os.rmdir, folder)
            folder.mkdir(exist_ok=True)
    if place.exists() and not os.access(place, os.W_OK):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
    new = _beside(place, "new")
    undo.callback(_attempt, os.unlink, new)
    new.unlink(missing_ok=True)
    new.write_bytes(content)
    retried(flush, new)
    if place.exists():
        with contextlib.suppress(OSError):  # some file systems have no permissions
            shutil.copymode(place, new)


def _beside(place: Path, role: str) -> Path:
    """A hidden name that is the same in every run, so that the next clears up after a kill."""
    return place.with_name(
        f".lcmpc-{hashlib.sha256(os.fsencode(place.name)).hexdigest()[:16]}.{role}"
    )


def _attempt(call: Callable[..., object], *paths: Path) -> None:
    with contextlib.suppress(OSError):
        retried(call, *paths)


@contextlib.contextmanager
def _blamed_on(path: Path) -> Iterator[None]:
    """Have an error name the file that was asked for, and not the one beside it."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
