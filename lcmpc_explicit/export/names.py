"""Users' text in generated code: a prefix that is an identifier, and comments that stay shut."""

from __future__ import annotations

import re
import string

from lcmpc_explicit.errors import InputError

_LONGEST_PREFIX = 24
# No "?" (trigraphs), backslash (line splices), "`" (Verilog directives) or "*" (comment marks).
_PLAIN = frozenset(string.ascii_letters + string.digits + " !\"#$%&'()+,-./:;<=>@[]^_{|}~")
# A header with one of these names would hide the C library's once its folder is on the path.
_HEADERS = re.compile(
    "assert|complex|ctype|errno|features|fenv|float|inttypes|limits|locale|math|setjmp|signal|"
    "std(arg|bool|def|int|io|lib)|string|time|wchar"
)


def check_prefix(prefix: object) -> str:
    """``prefix``, if it can start file names and the identifiers of C, C++ and Verilog."""
    if not (
        isinstance(prefix, str)
        and re.fullmatch(r"[A-Za-z][A-Za-z0-9]*(_[A-Za-z0-9]+)*", prefix)
        and len(prefix) <= _LONGEST_PREFIX
    ):
        raise InputError(
            f"prefix: {prefix!r} cannot start an identifier; use up to {_LONGEST_PREFIX} ASCII "
            "letters and digits, a letter first, with single underscores between, such as buck_1"
        )
    if _HEADERS.fullmatch(prefix.lower()):
        raise InputError(f"prefix: {prefix}.h would hide a standard header; choose another prefix")
    return prefix


def comment_text(text: str) -> str:
    """``text`` as one line of ASCII that is inert within a comment; the rest becomes <U+XXXX>."""
    return "".join(letter if letter in _PLAIN else f"<U+{ord(letter):04X}>" for letter in text)
