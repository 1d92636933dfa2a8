"""The errors a user can cause. Each message names the place and the remedy."""


class LcmpcError(Exception):
    """Base of every error this package raises on purpose."""


class InputError(LcmpcError, ValueError):
    """A file, an argument or the machine cannot serve the request (exit status 2)."""


class TableError(InputError):
    """A stored table is missing, unreachable, unfinished, damaged, in use or of a newer format."""


class NoSolutionError(LcmpcError):
    """The input is well formed, but what was asked for does not exist (exit status 1)."""


def shortage(error: BaseException | None) -> str | None:
    """What the machine ran out of and what to do, if that caused ``error``."""
    while error is not None:  # a pool that fails to start raises something else as it tidies up
        if isinstance(error, MemoryError):
            return "out of memory; free some, or ask for fewer cells, samples or steps"
        if isinstance(error, RuntimeError) and "start new thread" in str(error):
            return (
                "the system refused to start a thread; close other programs, raise its limit on "
                "processes (ulimit -u), or build with --jobs 1"
            )
        error = error.__context__
    return None
