"""From the bytes of a problem file, however it was saved, to a TOML document."""

import codecs
import re
import tomllib
import unicodedata
from collections.abc import Mapping
from typing import Any

from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.checks import check_count, shown
from lcmpc_explicit.problem.limits import MAX_FILE_BYTES

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_LOOKALIKES = str.maketrans(
    {"\u2212": "-", "\u03bc": "\u00b5", "\ufeff": None, "\u200b": None}
    | dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000", " ")
)
# Outside comments, a file in a code page may hold only what the Windows code pages agree on.
_UNCERTAIN = re.compile(r"[^\x00-\x7f\u00a0\u00b0\u00b5\u00b7\u2013]")
_STRING = r"""("[^"]*"|'[^']*')"""
_HINTS = {
    r"^```": "remove the Markdown fences around the text",
    r"[“”„‘’]": 'replace the curly quotes by straight ones (")',
    r"[–—]": "replace the dash by a minus sign (-)",
    r"=\s*[-+]?[\d.]+,\d": "write a decimal point for a decimal comma, and no thousands separator",
    r"\d\s*;": "separate numbers by commas, and write a matrix as [[1, 0], [0, 1]]",
    r"(?<![\w.])\.\d|\d\.(?!\d)": "write a digit on both sides of the decimal point",
    r"^[^=]*[^\x00-\x7f][^=]*=": "put a name with non-ASCII letters in quotes",
    r"=.*(?:[*/^(]|(?![eE][-+]?\d)[^\W\d])": 'put units and expressions in quotes, as in "22 uF"',
}


def tidy(text: str) -> str:
    """Give line ends, spaces, the minus sign and the micro sign one spelling each."""
    return re.sub(r"\r+\n|\r", "\n", unicodedata.normalize("NFC", text).translate(_LOOKALIKES))


def named_entries(value: object, where: str, what: str, most: int, meaning: str) -> dict[str, Any]:
    """A section that may be absent, by its tidied names. It must map names ``meaning``."""
    if not isinstance(value, Mapping | None):
        raise InputError(f"{where} must map names {meaning}")
    entries = {tidy(str(name)): given for name, given in (value or {}).items()}
    check_count(len(entries) or 1, where, what, most)
    return entries


def _uncommented(line: str) -> str:
    return re.sub(_STRING + "|#.*", lambda match: match[1] or "", line)


def decode_any(data: bytes) -> tuple[str, bool]:
    """Decode UTF-8, UTF-16, UTF-32 or else a Windows code page; and tell whether it was that."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and 0 in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return tidy(data.decode(encoding or "utf-8")), False
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"not valid {encoding} text; save it again as UTF-8") from None
        return tidy(data.decode("cp1252", errors="replace")), True


def decode(data: bytes) -> str:
    """Decode a problem file."""
    if len(data) > MAX_FILE_BYTES:
        raise InputError(
            f"the file is over the limit of {MAX_FILE_BYTES // 2**20} MiB; "
            "pass long lists to Problem(...) as arrays"
        )
    text, in_code_page = decode_any(data)
    if "\0" in text:
        raise InputError("not a text file; a problem file is TOML, as `lcmpc examples` prints")
    for number, line in enumerate(text.split("\n") if in_code_page else (), 1):
        if found := _UNCERTAIN.search(_uncommented(line)):
            raise InputError(
                f"line {number}: the file is not UTF-8, and what reads here as "
                f"{found[0]!r} depends on the code page; save it as UTF-8"
            )
    return text


def parse_toml(text: str) -> dict[str, Any]:
    """Parse TOML; a syntax error quotes its line and, for the common slips, the cure."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        message = f"not valid TOML: {error}"
        if place := re.search(r"at line (\d+),", message):
            line = text.split("\n")[int(place[1]) - 1][:300].strip()
            bare = re.sub(_STRING, '""', _uncommented(line))
            hints = [hint for pattern, hint in _HINTS.items() if re.search(pattern, bare)]
            message += f" in {shown(line)}" + "".join(f"; {hint}" for hint in hints[:1])
        raise InputError(message) from None
    except RecursionError:
        raise InputError("lists are nested too deeply; three levels are enough") from None
    except ValueError:
        raise InputError("a number has thousands of digits; shorten it") from None
