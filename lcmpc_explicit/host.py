"""Where operating systems and their desktops differ."""

from __future__ import annotations

import re
import shlex
import sys
import time
from collections.abc import Callable, Iterator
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
