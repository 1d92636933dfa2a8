"""From the bytes of a netlist and the files that it includes, to its statements."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.checks import shown
from lcmpc_explicit.problem.file.text import decode_any

# These limits keep a wrong or endless input from using up the memory.
MAX_BYTES = 2**22  # of all files together
MAX_FILES = 32
MAX_NESTING = 8  # of includes, and of subcircuits
# A comment starts at a semicolon, or at a $ or // that begins a word. LTspice's global nodes ($G_)
# and network paths (//host/file.lib) are not comments.
_COMMENT = re.compile(r";|(?<!\S)(?:\$(?!G_)|//(?!\S*\.))")
# How the files begin that users mistake for a netlist.
_DRAWINGS = {
    r"Version 4\S*\s+SHEET": "an LTspice drawing; open View > SPICE Netlist, and save that",
    r"\(kicad_|\(export\b|EESchema": "a KiCad drawing or board netlist; in the schematic editor "
    "use File > Export > Netlist > SPICE",
}


class Card(NamedTuple):
    """One statement, without its comments and with its continuations joined."""

    place: str  # the file and the line
    text: str

    @property
    def word(self) -> str:
        """The first word, in lower case."""
        return self.text.split()[0].lower()

    def error(self, message: str) -> InputError:
        """An error that quotes this statement."""
        return InputError(f"{self.place}: {shown(self.text)}: {message}")


@dataclass
class Listing:
    """The statements of all files, in order."""

    title: str = ""
    cards: list[Card] = field(default_factory=list)
    missing: list[Card] = field(default_factory=list)  # includes of files that are not there
    notes: list[str] = field(default_factory=list)
    size: int = 0
    files: int = 0


def read_listing(path: Path) -> Listing:
    """Read a netlist. Only files in its own folder, or below it, are included."""
    listing = Listing()
    text = _read(path, listing)
    for pattern, what in _DRAWINGS.items():
        if re.match(pattern, text.lstrip()):
            raise InputError(f"{path}, line 1: this is no netlist but {what}")
    first, _, rest = text.partition("\n")
    if not first.lstrip().startswith("."):
        listing.title = first.strip("* \t")
        text = f"\n{rest}"
        if re.fullmatch(r"\s*[RLCVISDM]\w*(\s+\S+){2}\s+(dc\s+)?[-+{.\d].*", first, re.IGNORECASE):
            listing.notes.append(
                f"Line 1, {shown(first)}, is the title, as in any netlist. If it is a part, put a "
                "title above it."
            )
    _collect(listing, _cards(text, str(path)), path, path.resolve().parent, 0)
    return listing


def _read(path: Path, listing: Listing) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
        listing.size = listing.size + len(data)
        listing.files = listing.files + 1
        if listing.size > MAX_BYTES or listing.files > MAX_FILES:
            raise InputError(
                f"a netlist may have {MAX_FILES} files of {MAX_BYTES // 2**20} MiB together; copy "
                "just the models that it uses"
            )
        text = decode_any(data)[0].replace("Âµ", "µ")  # UTF-8 that was read as a code page
        if "\0" in text:
            raise InputError("not a text file; give the netlist that your simulator exports")
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}); check the path") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    return text


def _cards(text: str, name: str) -> Iterator[Card]:
    """The statements of one file. Whatever lies between .control and .endc is skipped."""
    place = ""
    parts: list[str] = []
    in_control = False
    for number, written in enumerate(text.split("\n"), 1):
        line = _COMMENT.split(written, maxsplit=1)[0].strip()
        word = line.split()[0].lower() if line else "*"
        if in_control or word[0] == "*":
            in_control &= word != ".endc"
        elif word[0] == "+":
            if parts:
                parts.append(line[1:])
        else:
            if parts:
                yield Card(place, " ".join(parts))
            place = f"{name}, line {number}"
            parts = [line]
            in_control = word == ".control"
    if in_control:
        raise InputError(f"{place}: .control is never closed; add .endc")
    if parts:
        yield Card(place, " ".join(parts))


def _collect(listing: Listing, cards: Iterator[Card], path: Path, root: Path, depth: int) -> None:
    for card in cards:
        if card.word == ".end":
            return
        if card.word not in (".include", ".inc", ".lib"):
            listing.cards.append(card)
            continue
        written, section = _target(card)
        if (found := _locate(written, path.parent, root)) is None:
            listing.missing.append(card)
        elif depth >= MAX_NESTING:
            raise card.error(f"includes nest over {MAX_NESTING} deep; does a file include itself?")
        else:
            inner = _cards(_read(found, listing), str(found))
            _collect(
                listing, _section(inner, section) if section else inner, found, root, depth + 1
            )


def _target(card: Card) -> tuple[str, str]:
    """The file that a card names, and the section of a library."""
    rest = card.text[len(card.word) :].strip()
    if quoted := re.fullmatch(r"""(["'])(.*?)\1\s*(\S*)""", rest):
        return quoted[2], quoted[3]
    sectioned = card.word == ".lib" and re.fullmatch(r"(\S+\.\w+)\s+(\w+)", rest)
    return (sectioned[1], sectioned[2]) if sectioned else (rest, "")


def _locate(written: str, folder: Path, root: Path) -> Path | None:
    """Find an included file, if it lies within ``root``.

    The path may have been written on another computer. So a file of the same name in ``folder``
    will do as well, in any letter case.
    """
    relative = written.replace("\\", "/")
    name = relative.rsplit("/", 1)[-1].lower()
    try:
        beside = sorted(one for one in folder.iterdir() if one.name.lower() == name)
        options = beside if re.match(r"/|\w:", relative) else [folder / relative, *beside]
        return next((o for o in options if o.resolve().is_relative_to(root) and o.is_file()), None)
    except (OSError, RuntimeError, ValueError):  # too long a name, or a loop of links
        return None


def _section(cards: Iterator[Card], name: str) -> Iterator[Card]:
    inside = False
    for card in cards:
        if card.word == ".endl" or card.text.lower().split() == [".lib", name.lower()]:
            inside = card.word == ".lib"
        elif inside:
            yield card
