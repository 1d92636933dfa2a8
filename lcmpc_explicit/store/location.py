"""From a path or a URL, as a user gives it, to a folder."""

import os
import re
from pathlib import Path
from urllib.parse import unquote

from lcmpc_explicit.errors import TableError
from lcmpc_explicit.host import on_windows

_LOCAL_URL = re.compile(
    r"(?:file|local):(?://(?:localhost(?=/))?|(?=/))(.*)", re.IGNORECASE | re.DOTALL
)


def local_path(location: str) -> Path | None:
    """The folder that ``location`` names, or None for the URL of another file system."""
    if url := _LOCAL_URL.fullmatch(location):
        name = unquote(url[1], errors="surrogateescape")
        if on_windows() and re.match(r"/?[A-Za-z]:", name):
            name = name.removeprefix("/")
        elif on_windows() and re.match(r"[^/.~]", name):
            name = f"//{name}"  # file://server/share
    elif "://" in location:
        return None
    else:
        name = location
    if not name or "\0" in name:
        raise TableError(f"{location!r} is not a path; give one such as tables/NAME.zarr")
    return Path(os.path.expanduser(name))  # noqa: PTH111 - Path's raises on an unknown user


def staging_folder(path: Path) -> Path:
    """The folder beside a table where its next version is put together."""
    path = Path(os.path.realpath(path))  # Path.resolve raises on a loop of links
    return path.parent / f"{path.name}.build"
