"""Reach a table's files, and tell a failure to reach them from damage to what they hold."""

import asyncio
import errno
import functools
import threading
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import Any

from zarr.storage import FsspecStore, LocalStore, WrapperStore

from lcmpc_explicit.errors import LcmpcError, TableError, shortage
from lcmpc_explicit.host import retry_pauses
from lcmpc_explicit.store.location import local_path

_AGAIN = "run the same command again; finished chunks are kept"


def refusal(location: str, error: Exception, *, writing: bool) -> TableError:
    """The error to raise when the machine or the network fails us at ``location``."""
    if lack := shortage(error):
        return TableError(f"{location}: {lack}" + f", and {_AGAIN}" * writing)
    if isinstance(error, ImportError):
        return TableError(
            f"{location}: the driver for this kind of URL is not installed ({error}); install it "
            "with pip, or use a folder"
        )
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return TableError(f"{location}: the disk is full; free some space and {_AGAIN}")
    reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
    if local_path(location) is None:
        check = "the address, your credentials and the network"
    else:
        check = "the path, its permissions and its drive, and that no other program holds it"
    if writing:
        return TableError(f"{location}: cannot write here ({reason}); check {check}, then {_AGAIN}")
    return TableError(
        f"{location} cannot be read ({reason}), though it may be whole; check {check}"
    )


@contextmanager
def reaching(location: str, *, writing: bool = False) -> Iterator[None]:
    """For a block that only moves bytes: the drivers behind URLs raise a great variety."""
    try:
        yield
    except LcmpcError:
        raise
    except Exception as error:
        raise refusal(location, error, writing=writing) from None


class _ExplainedStore(WrapperStore[Any]):
    """Whatever fails below this raises a `refusal`. What zarr raises above it is about contents."""

    location: str
    finished: bool  # then every chunk was stored, and one that is absent is not its fill value

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        with reaching(self.location):
            found = await super().get(key, prototype, byte_range)
        if found is None and self.finished and "/c/" in key:
            raise FileNotFoundError(key)
        return found

    async def set(self, key: str, value: Any) -> None:
        await self._change(super().set, key, value)

    async def set_if_not_exists(self, key: str, value: Any) -> None:
        """zarr would make a hard link, which FAT and many shares lack; the build's lock will do."""
        with reaching(self.location, writing=True):
            if not await self.exists(key):
                await self.set(key, value)

    async def delete(self, key: str) -> None:
        await self._change(super().delete, key)

    async def delete_dir(self, prefix: str) -> None:
        await self._change(super().delete_dir, prefix)

    async def _change(self, call: Callable[..., Awaitable[None]], *arguments: Any) -> None:
        with reaching(self.location, writing=True):
            for pause in retry_pauses() if local_path(self.location) else ():
                try:
                    return await call(*arguments)
                except PermissionError:
                    await asyncio.sleep(pause)
            return await call(*arguments)


@functools.cache
def _require_thread() -> None:
    """zarr does not recover if its own first thread fails to start, so one is tried before it."""
    thread = threading.Thread()
    thread.start()
    thread.join()


def zarr_store(location: str, *, read_only: bool) -> Any:
    """The store at ``location``. Given a string, zarr would guess, differently in each release."""
    with reaching(location, writing=not read_only):
        _require_thread()
        if (path := local_path(location)) is None:
            store = _ExplainedStore(FsspecStore.from_url(location, read_only=read_only))
        else:
            store = _ExplainedStore(LocalStore(path.absolute(), read_only=read_only))
    store.location, store.finished = location, read_only
    return store


def raise_unless_about_contents(location: str, error: Exception) -> None:
    """Pass on an ``error`` from zarr if the machine caused it, and not what the files hold."""
    if isinstance(error, TableError):
        raise error
    if shortage(error) or isinstance(error, PermissionError):
        raise refusal(location, error, writing=False) from None
