"""Tell the user how far a build is: a bar on a terminal, and plain lines in a log."""

import contextlib
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from tqdm import tqdm

_Item = TypeVar("_Item")


@dataclass(frozen=True)
class Progress:
    """Writes to standard error if ``shown``. A reader that has gone away does not stop a build."""

    shown: bool

    def say(self, text: str) -> None:
        """Write one line."""
        if self.shown and sys.stderr:
            with contextlib.suppress(OSError):
                print(text, file=sys.stderr, flush=True)

    def count(self, chunks: Iterable[_Item], done: int, total: int) -> Iterator[_Item]:
        """Pass ``chunks`` on as they finish; ``done`` of the ``total`` had finished before."""
        if self.shown and sys.stderr and sys.stderr.isatty():
            options = {"unit": "chunk", "mininterval": 0.5}
            yield from tqdm(chunks, "searching", total, initial=done, **options)
            return
        self.say(f"searching {total - done} chunks")
        for number, chunk in enumerate(chunks, done + 1):
            if 5 * number // total > 5 * (number - 1) // total:
                self.say(f"searched {number} of {total} chunks")
            yield chunk
