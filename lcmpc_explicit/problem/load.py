"""Finding a problem file: a path, or one of the packaged examples."""

import os
from pathlib import Path

from lcmpc_explicit.errors import InputError
from lcmpc_explicit.problem.checks import shown, suggestion
from lcmpc_explicit.problem.file.text import decode
from lcmpc_explicit.problem.limits import MAX_FILE_BYTES, MAX_NAME_LENGTH
from lcmpc_explicit.problem.problem import Problem

_EXAMPLES = Path(__file__).parent.parent / "examples"


def example_names() -> tuple[str, ...]:
    """Return the names of the packaged examples, in alphabetical order."""
    return tuple(sorted(path.stem for path in _EXAMPLES.glob("[!.]*.toml")))


def example_text(name: str) -> str:
    """Return a packaged example's problem file, to start one's own from."""
    if name not in example_names():
        raise InputError(f"no example is named {shown(name)}; {suggestion(name, example_names())}")
    return decode((_EXAMPLES / f"{name}.toml").read_bytes())


def load_problem(source: str | os.PathLike[str]) -> Problem:
    """Read a problem file.

    Parameters
    ----------
    source : str or path
        A path, or the name of a packaged example, such as "buck". A file of that name comes first.

    Raises
    ------
    InputError
        Names the file, the place in it and the remedy.
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected a path or an example's name, not {shown(source)}")
    path, label = Path(source), os.fspath(source)
    if label in example_names() and not path.is_file():
        path = _EXAMPLES / f"{label}.toml"
    try:
        if path.is_dir():
            raise InputError("this is a folder; give a problem file or an example's name")
        with path.open("rb") as file:
            text = decode(file.read(MAX_FILE_BYTES + 1))
    except FileNotFoundError:
        hint = suggestion(path.stem, example_names())
        raise InputError(f"{label}: no such file or example; check the path, or {hint}") from None
    except OSError as error:
        raise InputError(f"{label}: cannot read it ({error.strerror}); check the path") from None
    except ValueError as error:
        raise InputError(f"{label}: {error}") from None
    try:
        return Problem._read(text, path.stem[:MAX_NAME_LENGTH])
    except InputError as error:
        raise InputError(f"{label}: {error}") from None
