"""Build behind a URL. Object stores neither rename nor lock, so a lease keeps others out."""

import contextlib
import json
import threading
import time
import uuid
from collections.abc import Iterator

import fsspec

from lcmpc_explicit.errors import TableError
from lcmpc_explicit.host import is_clutter
from lcmpc_explicit.store.access import reaching
from lcmpc_explicit.store.overwrite import busy, require_only_table
from lcmpc_explicit.store.reader import read_attributes

_LEASE_SECONDS = 30


class _Lease:
    """A file beside the table that names its holder, and when that was last heard of."""

    def __init__(self, url: str) -> None:
        self._url, self._token = url, uuid.uuid4().hex
        self._files, root = fsspec.core.url_to_fs(url)
        self._root = root.rstrip("/")
        self._file = f"{self._root}.lock"

    def acquire(self) -> None:
        if time.time() - self._holder()[1] < _LEASE_SECONDS:
            raise busy(self._url, f" ({_LEASE_SECONDS} s if it was killed)")
        self._require_unfinished()
        self.renew()
        if self._holder()[0] != self._token:
            raise busy(self._url)

    def renew(self) -> None:
        self._files.pipe_file(
            self._file, json.dumps({"token": self._token, "time": time.time()}).encode()
        )

    def release(self) -> None:
        self._files.rm_file(self._file)

    def _holder(self) -> tuple[str | None, float]:
        try:
            text = self._files.cat_file(self._file)
        except FileNotFoundError:
            return None, 0
        try:
            found = json.loads(text)
            return found["token"], float(found["time"])
        except (KeyError, TypeError, ValueError):
            raise TableError(
                f"{self._url}.lock is needed for the build but holds something else; move it away"
            ) from None

    def _require_unfinished(self) -> None:
        paths = (file.removeprefix(self._root).lstrip("/") for file in self._files.find(self._root))
        if names := {path.partition("/")[0] for path in paths if not is_clutter(path)}:
            attributes = read_attributes(self._url)
            require_only_table(self._url, attributes, names)
            if attributes and attributes.get("complete"):
                raise TableError(
                    f"{self._url} holds a finished table, which cannot be replaced safely behind a "
                    "URL; choose another URL"
                )


@contextlib.contextmanager
def leased(url: str) -> Iterator[str]:
    """Hold the lease on ``url``, and keep it fresh, while the table is built in place."""
    with reaching(url, writing=True):
        lease = _Lease(url)
        lease.acquire()
    stop = threading.Event()

    def keep_fresh() -> None:
        while not stop.wait(_LEASE_SECONDS / 6):
            with contextlib.suppress(Exception):  # the build's own writes report a lost connection
                lease.renew()

    thread = threading.Thread(target=keep_fresh, daemon=True)
    try:
        thread.start()
        yield url
    finally:
        stop.set()
        if thread.is_alive():
            thread.join()
        with contextlib.suppress(Exception):  # it lapses by itself
            lease.release()
