"""Find the host's C compiler, and load what it makes."""

import ctypes
import os
import re
import shlex
import shutil
import subprocess
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from lcmpc_explicit.errors import InputError
from lcmpc_explicit.host import on_windows


def find_compiler() -> list[str]:
    """The words of ``CC``, or else the first of the usual compilers that is installed."""
    given = os.environ.get("CC", "").strip()
    options = _readings(given) if given else [["cc"], ["gcc"], ["clang"]]
    command = next((words for words in options if words and shutil.which(words[0])), None)
    if command is None:
        raise InputError(
            f"no C compiler {f'at CC={given}' if given else 'named cc, gcc or clang'}; install GCC "
            "(MinGW-w64 on Windows) and put it on the PATH, or set CC to its path"
        )
    if re.fullmatch(r"(.*[/\\-])?cl(\.exe)?", command[0], re.IGNORECASE):
        raise InputError(
            f"CC={given} takes Microsoft's options; set CC to a GCC, such as MinGW-w64"
        )
    return command


def _readings(text: str) -> list[list[str]]:
    """The ways to read ``CC``: as one path, as a path and options, or as a shell's words."""
    path, *options = re.split(r" +(?=-)", text, maxsplit=1)
    found = [[text]]
    with suppress(ValueError):  # a quote that is not closed
        found += [[path, *_split("".join(options))], _split(text), shlex.split(text)]
    return found


def _split(text: str) -> list[str]:
    lexer = shlex.shlex(text, posix=True)
    lexer.whitespace_split, lexer.escape, lexer.commenters = True, "", ""
    return list(lexer)


def load_library(sources: Iterable[Path], folder: Path, scratch: Path) -> ctypes.CDLL:
    """Compile ``sources`` with the headers in ``folder``, into ``scratch``, and load the result."""
    compiler, library = find_compiler(), scratch / ("export.dll" if on_windows() else "export.so")
    flags = ["-std=c99", "-O2", "-shared", f"-I{folder}", "-DLCMPC_NO_MAIN"]
    flags += [] if on_windows() else ["-fPIC"]
    command = [*compiler, *flags, *map(str, sources), "-o", str(library)]
    try:
        done = subprocess.run(command, capture_output=True, errors="replace", check=False)
        if done.returncode:
            raise InputError(f"{folder} does not compile; export again\n{done.stderr[:2000]}")
        return ctypes.CDLL(str(library))
    except OSError as error:
        raise InputError(
            f"{compiler[0]} makes nothing that runs here ({error}); set CC to a compiler for this "
            "computer, not one for the target"
        ) from None
