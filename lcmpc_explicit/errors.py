"""The errors a user can cause. Each message names the place and the remedy."""


class LcmpcError(Exception):
    """Base of every error this package raises on purpose."""


class InputError(LcmpcError, ValueError):
    """A file, an argument or the machine cannot serve the request (exit status 2)."""


class TableError(InputError):
    """A stored table is missing, unfinished, damaged, in use or of a newer format."""


class NoSolutionError(LcmpcError):
    """The input is well formed, but what was asked for does not exist (exit status 1)."""
