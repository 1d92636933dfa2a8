"""The ``lcmpc`` command: thin commands over the public interface."""

from __future__ import annotations

import io
import json
import math
import os
import sys
from collections.abc import Sequence
from typing import Any

from lcmpc_explicit.cli.parser import parse
from lcmpc_explicit.errors import LcmpcError, NoSolutionError


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command. The status is 0 if fine, 1 for a failed check, 2 for bad input."""
    words = list(sys.argv[1:] if argv is None else argv)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        options = parse(words)
        from lcmpc_explicit.cli import commands  # imports NumPy, which --help can do without

        data, text, fine = getattr(commands, options.command)(options)
        print(json.dumps(_strict(data)) if options.json else text.rstrip("\n"), flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        return _fail("interrupted; a build resumes when it is run again", 130, words)
    except LcmpcError as error:
        return _fail(str(error), 1 if isinstance(error, NoSolutionError) else 2, words)
    except MemoryError:
        return _fail("out of memory; ask for fewer cells, samples or steps", 2, words)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        return _fail(f"{place}{error.strerror or error}; check the path and free space", 2, words)
    return 0 if fine else 1


def _fail(message: str, status: int, words: list[str]) -> int:
    print(f"lcmpc: error: {message}", file=sys.stderr)
    if "--json" in words:
        print(json.dumps({"error": message}))
    return status


def _strict(data: Any) -> Any:
    """JSON has no infinity or NaN; they become null."""
    if isinstance(data, dict):
        return {key: _strict(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_strict(value) for value in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data
