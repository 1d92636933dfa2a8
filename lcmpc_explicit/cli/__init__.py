"""The ``lcmpc`` command: thin commands over the public interface."""

from __future__ import annotations

import atexit
import contextlib
import errno
import gc
import io
import json
import logging
import math
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, TextIO

from lcmpc_explicit.cli.parser import parse
from lcmpc_explicit.errors import InputError, LcmpcError, NoSolutionError, shortage


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. The status is 0 if fine, 1 for a failed check, 2 for bad input."""
    words = list(sys.argv[1:] if argv is None else argv)
    if argv is None:  # the process is ours, and collecting slows imports, compiling and the exit
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    log, progress = logging.getLogger("lcmpc_explicit"), _ProgressLines()
    log.setLevel(logging.INFO)
    log.addHandler(progress)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return _run(words)
    except KeyboardInterrupt:
        return _fail("interrupted; a build resumes when it is run again", 130, words)
    except LcmpcError as error:
        return _fail(str(error), 1 if isinstance(error, NoSolutionError) else 2, words)
    except OSError as error:
        return _fail(_describe(error), 2, words)
    except Exception as error:
        if lack := shortage(error):
            return _fail(lack, 2, words)
        raise
    finally:
        log.removeHandler(progress)
        _write(sys.stdout)
        _write(sys.stderr)


def _run(words: list[str]) -> int:
    options = parse(words)
    from lcmpc_explicit.cli import commands  # imports NumPy, which --help can do without

    data, text, fine = getattr(commands, options.command.replace("import", "import_"))(options)
    error = _write(sys.stdout, json.dumps(_strict(data)) if options.json else text.rstrip("\n"))
    # A reader that has gone, as `head` does, changes no verdict. Windows reports that as EINVAL.
    if error and error.errno not in (errno.EPIPE, errno.EINVAL):
        raise InputError(f"standard output: {_describe(error)}")
    return 0 if fine else 1


def _write(stream: TextIO | None, *lines: str) -> OSError | None:
    """Write and flush. A stream that fails is silenced, or Python would exit with 120 over it."""
    if stream is None:
        return None
    try:
        stream.writelines(f"{line}\n" for line in lines)
        stream.flush()
    except OSError as error:
        with contextlib.suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        return error
    return None


class _ProgressLines(logging.Handler):
    """Shows what the package logs, which is how far a long search has come."""

    def emit(self, record: logging.LogRecord) -> None:
        _write(sys.stderr, record.getMessage())


def _show_warning(message: Warning | str, *place: Any, **more: Any) -> None:
    _write(sys.stderr, f"lcmpc: warning: {message}")


def _describe(error: OSError) -> str:
    place = f"{error.filename}: " if error.filename else ""
    return f"{place}{error.strerror or error}; check the path, its permissions and the free space"


def _fail(message: str, status: int, words: list[str]) -> int:
    _write(sys.stderr, f"lcmpc: error: {message}")
    if "--json" in words:
        _write(sys.stdout, json.dumps({"error": message}))
    return status


def _strict(data: Any) -> Any:
    """JSON has no infinity or NaN; they become null."""
    if isinstance(data, dict):
        return {key: _strict(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_strict(value) for value in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data
