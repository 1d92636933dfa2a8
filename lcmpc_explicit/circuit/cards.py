"""From the bytes of a netlist and the files that it includes, to its statements."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from lcmpc_explicit.circuit.library import Library
from lcmpc_explicit.errors import InputError
from lcmpc_explicit.host import quote_argument
from lcmpc_explicit.problem.checks import shown
from lcmpc_explicit.problem.file.text import decode_any

# These limits keep a wrong or endless input from using up the memory.
MAX_BYTES = 2**22  # of all files together
MAX_FILES = 32
MAX_NESTING = 8  # of includes, and of subcircuits
_TOO_MUCH = (
    f"a netlist may have {MAX_FILES} files of {MAX_BYTES // 2**20} MiB together; copy just the "
    "models that it uses"
)
_PART = re.compile(r"(?i)\s*[RLCVISDM]\w*(\s+\S+){2}\s+(dc\s+)?[-+{.\d].*")
# A comment starts at a semicolon, or at a $ or // that begins a word. The nodes of LTspice and
# PSpice ($G_, $N_ and $D_) and network paths (//host/file.lib) are not comments.
_COMMENT = re.compile(r";|(?<!\S)(?:\$(?![GND]_)|//(?!\S*\.))")
_BLOCKS = {".control": ".endc", ".aliases": ".endaliases"}
# How the files begin that users mistake for a netlist.
_DRAWINGS = {
    r"Version 4\S*\s+SHEET": "an LTspice drawing; open View > SPICE Netlist, and save that",
    r"\(kicad_|\(export\b|EESchema": "a KiCad drawing or board netlist; in the schematic editor "
    "use File > Export > Netlist > SPICE",
}


class Card(NamedTuple):
    """One statement, without its comments and with its continuations joined."""

    file: str
    line: int
    text: str

    @property
    def place(self) -> str:
        """The file and the line."""
        return f"{self.file}, line {self.line}"

    @property
    def word(self) -> str:
        """The first word, in lower case."""
        return self.text.split()[0].lower()

    def error(self, message: str) -> InputError:
        """An error that quotes this statement."""
        return InputError(f"{self.place}: {shown(self.text)}: {message}")


class Listing:
    """The statements of a netlist and of the files that it includes, in order."""

    def __init__(self, path: Path, library: Library) -> None:
        self.title = ""
        self.unread: list[Card] = []  # the includes of files that were not read
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._library = library
        self._sizes: list[int] = []
        text = self._read(path)
        for pattern, what in _DRAWINGS.items():
            if re.match(pattern, text.lstrip()):
                raise InputError(f"{path}, line 1: this is no netlist but {what}")
        first, _, rest = text.partition("\n")
        if not first.lstrip().startswith("."):
            self.title = first.strip("* \t")
            text = f"\n{rest}"
            if _PART.fullmatch(first):
                self.warnings.append(
                    f"Line 1, {shown(first)}, is the title, as in any netlist. If it is a part, "
                    "put a title above it."
                )
        self.cards = list(self._collect(_cards(text, str(path)), path, 0))

    def search(self, command: str, name: str) -> list[Card]:
        """The statements of the first library file that has this ``.model`` or ``.subckt``."""
        wanted = re.compile(rf"(?im)^[ \t]*\{command}\s+{re.escape(name)}\s")
        for file in self._library.model_files():
            with contextlib.suppress(InputError):  # many of a library's files are not text
                if not wanted.search(_text_of(file)):
                    continue
                return list(self._collect(_cards(self._read(file), str(file)), file, 0))
        return []

    def _read(self, path: Path) -> str:
        text = _text_of(path)
        self._sizes.append(len(text))
        if sum(self._sizes) > MAX_BYTES or len(self._sizes) > MAX_FILES:
            raise InputError(f"{path}: {_TOO_MUCH}")
        return text

    def _collect(self, cards: Iterator[Card], path: Path, depth: int) -> Iterator[Card]:
        for card in cards:
            if card.word == ".end":
                return
            if card.word not in (".include", ".inc", ".lib"):
                yield card
                continue
            written, section = _target(card)
            found = self._library.locate(written, path.parent)
            if found is None or not self._library.may_read(found) or _is_encrypted(found):
                self._leave_unread(card, found)
            elif depth >= MAX_NESTING:
                raise card.error(
                    f"includes nest over {MAX_NESTING} deep; does a file include itself?"
                )
            else:
                inner = _cards(self._read(found), str(found))
                inner = _section(inner, section) if section else inner
                yield from self._collect(inner, found, depth + 1)

    def _leave_unread(self, card: Card, found: Path | None) -> None:
        """Record an include that is not read. If it is seen to hold parts, that is an error."""
        self.unread.append(card)
        reason = "was not found"
        if found and self._library.may_read(found):
            reason = "is encrypted"
        elif found:
            reason = "is outside the netlist's folder"
            if _holds_parts(found):
                raise card.error(
                    f"this file holds parts or parameters, but it {reason}, and so is not read; "
                    f"add --library {quote_argument(str(found))} to have it read"
                )
        sentence = f"The file of `{card.text}` {reason}, and was not read."
        if card.word == ".lib":  # which by custom holds only models, and a missing one is an error
            self.notes.append(sentence)
        else:
            self.warnings.append(
                f"{sentence} Any part in it is missing from the equations; give its place with "
                "--library."
            )


def _text_of(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
        if len(data) > MAX_BYTES:
            raise InputError(_TOO_MUCH)
        text = decode_any(data)[0].replace("Âµ", "µ")  # UTF-8 that was read as a code page
        if "\0" in text:
            raise InputError("not a text file; give the netlist that your simulator exports")
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}); check the path") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    return text.replace("\x1a", "")  # the end-of-file mark of DOS


def _is_encrypted(path: Path) -> bool:
    """Whether a file is one of the vendors' models that only their own simulator can read."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        return bool(re.search(rb"<Binary File>|LTspice Encrypted|\$ENCRYPTED_LIB", file.read(512)))
    return False


def _holds_parts(path: Path) -> bool:
    """Whether a file has parts or parameters outside its subcircuits. Nothing of it is shown."""
    depth = 0
    with contextlib.suppress(InputError):
        for card in _cards(_text_of(path), ""):
            depth += (card.word == ".subckt") - (card.word == ".ends")
            if not depth and (card.word[0].isalpha() or card.word == ".param"):
                return True
    return False


def _cards(text: str, name: str) -> Iterator[Card]:
    """The statements of one file. Whatever lies in a .control or an .aliases block is skipped."""
    start = 0
    parts: list[str] = []
    closing = ""  # the command that ends the block that is being skipped
    for number, written in enumerate(text.split("\n"), 1):
        line = _COMMENT.split(written, maxsplit=1)[0].strip()
        word = line.split()[0].lower() if line else "*"
        if closing or word[0] == "*":
            closing = "" if word == closing else closing
        elif word[0] == "+":
            if parts:
                parts.append(line[1:])
        else:
            if parts:
                yield Card(name, start, " ".join(parts))
            start = number
            parts = [line]
            closing = _BLOCKS.get(word, "")
    if closing:
        raise InputError(f"{name}, line {start}: {parts[0]} is never closed; add {closing}")
    if parts:
        yield Card(name, start, " ".join(parts))


def _target(card: Card) -> tuple[str, str]:
    """The file that a card names, and the section of a library."""
    rest = card.text[len(card.word) :].strip()
    if quoted := re.fullmatch(r"""(["'])(.*?)\1\s*(\S*)""", rest):
        return quoted[2], quoted[3]
    sectioned = card.word == ".lib" and re.fullmatch(r"(\S+\.\w+)\s+(\w+)", rest)
    return (sectioned[1], sectioned[2]) if sectioned else (rest, "")


def _section(cards: Iterator[Card], name: str) -> Iterator[Card]:
    inside = False
    for card in cards:
        if card.word == ".endl" or card.text.lower().split() == [".lib", name.lower()]:
            inside = card.word == ".lib"
        elif inside:
            yield card
