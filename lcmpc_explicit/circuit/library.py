"""Where included files and undefined models are looked for."""

import itertools
import os
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from pathlib import Path

from lcmpc_explicit.errors import InputError

_MOST_FILES = 20_000  # that are listed in one folder and below it
_MODEL_FILE = re.compile(r"(?i).*\.(lib|sub|mod|model|mdl|inc|dio|mos|bjt|spi|sp|cir|ckt|txt|prm)")
# LTspice's library, from the home folder: on Windows, of the older XVII there, and on macOS.
_LTSPICE = (
    "AppData/Local/LTspice/lib",
    "Documents/LTspiceXVII/lib",
    "My Documents/LTspiceXVII/lib",
    "Library/Application Support/LTspice/lib",
)

Places = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]  # files or folders


def _home() -> Path:
    try:
        return Path.home()
    except RuntimeError:  # the user has none
        return Path(os.devnull)


def _ltspice_folders() -> list[Path]:
    """LTspice's libraries on this computer, including those under Wine."""
    home = _home()
    wine = Path(os.environ.get("WINEPREFIX") or home / ".wine")
    users = [home, *sorted(wine.glob("drive_c/users/*"))]
    folders = [user / place for user in users for place in _LTSPICE]
    if local := os.environ.get("LOCALAPPDATA"):
        folders.insert(0, Path(local, "LTspice/lib"))
    return [folder for folder in dict.fromkeys(folders) if os.path.isdir(folder)]  # noqa: PTH112


def _files_in(place: Path) -> list[Path]:
    if place.is_file():
        return [place]
    return sorted(one for one in itertools.islice(place.rglob("*"), _MOST_FILES) if one.is_file())


class Library:
    """The places that may be read: the netlist's folder, the user's ``places``, and LTspice's.

    A netlist may come from anyone, so it cannot have any other file read.
    """

    def __init__(self, netlist: Path, places: Places) -> None:
        several = [places] if isinstance(places, str | os.PathLike) else places
        self._given = [Path(place) for place in several]
        for place in self._given:
            if not place.exists():
                raise InputError(f"library: there is no file or folder {place}; check the path")
        self._ltspice = _ltspice_folders()
        folders = [netlist.resolve().parent, *self._given, *self._ltspice]
        self._allowed = [folder.resolve() for folder in folders]

    @cached_property
    def _files(self) -> list[Path]:
        return [file for place in (*self._given, *self._ltspice) for file in _files_in(place)]

    def may_read(self, file: Path) -> bool:
        """Whether a file is in one of the places."""
        return any(file.resolve().is_relative_to(place) for place in self._allowed)

    def locate(self, written: str, folder: Path) -> Path | None:
        """Find a file that is included from ``folder``. One that may be read is preferred.

        The path may have been written on another computer. So a file of the same name, in any
        letter case, will do as well if it is in ``folder`` or in a library.
        """
        path = written.replace("\\", "/")
        name = path.rsplit("/", 1)[-1].lower()
        try:
            nearby = itertools.chain(sorted(folder.iterdir()), self._files)
            options = [folder / path, *(one for one in nearby if one.name.lower() == name)]
            # A network path is not tried, as that would connect to the computer that it names.
            found = [one for one in options[path.startswith("//") :] if one.is_file()]
            return next(filter(self.may_read, found), found[0] if found else None)
        except (OSError, RuntimeError, ValueError):  # too long a name, or a loop of links
            return None

    def model_files(self) -> Iterator[Path]:
        """The files that are searched for a model or a subcircuit that the netlist lacks."""
        for place in (*self._given, *(folder / "cmp" for folder in self._ltspice)):
            for file in _files_in(place):
                if file == place or _MODEL_FILE.fullmatch(file.name):
                    yield file
