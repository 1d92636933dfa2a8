"""Arrays over (phase, cell) that read a large table only where it is asked about."""

from collections.abc import Callable

import numpy as np

from lcmpc_explicit.arrays import Ints
from lcmpc_explicit.store.chunks import chunk_counts
from lcmpc_explicit.store.reader import Store

_SMALL = 2**22  # (phase, cell) pairs; a table up to this size is read at once


class Paged:
    """``values`` (p, cells, ...) holds zeros, which take no memory, until a chunk is loaded."""

    def __init__(
        self,
        store: Store,
        read: Callable[[int], np.ndarray],
        dtype: type,
        tail: tuple[int, ...] = (),
        *,
        eager: bool = True,
    ) -> None:
        self._store, self._read = store, read
        self._shaped: np.ndarray = np.zeros((*store.shape, *tail), dtype)
        self._loaded = np.zeros(store.chunk_count, bool)
        self.values = self._shaped.reshape(store.shape[0], store.grid.size, *tail)
        self.partial = True
        if eager and store.shape[0] * store.grid.size <= _SMALL:
            self.whole()

    def whole(self) -> np.ndarray:
        """``values``, all loaded."""
        self._load(np.arange(len(self._loaded)))
        return self.values

    def fetch(self, phase: Ints, index: Ints) -> None:
        """Load these cells, ``phase`` (M,) and ``index`` (M, n)."""
        store = self._store
        position = np.column_stack([phase, index]) // store.chunks
        numbers = np.ravel_multi_index(tuple(position.T), chunk_counts(store.shape, store.chunks))
        self._load(numbers)

    def _load(self, numbers: Ints) -> None:
        for number in np.unique(numbers[~self._loaded[numbers]]).tolist():
            self._shaped[self._store.region(number)] = self._read(number)
            self._loaded[number] = True
        self.partial = not self._loaded.all()
