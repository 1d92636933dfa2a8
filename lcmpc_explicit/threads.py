"""Share work among threads. The kernels and NumPy release the interpreter's lock."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def share_out(jobs: int, work: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """The results in order. joblib would poll for them, which outlasts a short task."""
    items = list(items)
    if min(jobs, len(items)) <= 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(jobs) as pool:
        return list(pool.map(work, items))
