"""Running a generator on a second thread, a bounded way ahead of its reader."""

from collections import deque
from collections.abc import Generator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

_Item = TypeVar("_Item")
_END: Any = object()


def prefetched(items: Generator[_Item, None, None], ahead: int = 2) -> Generator[_Item, None, None]:
    """The same items and the same errors. Closing this stops the thread, and closes `items`."""
    worker = ThreadPoolExecutor(1, "stagewatch-reader")
    try:
        pending = deque(worker.submit(next, items, _END) for _ in range(ahead))
        while (item := pending.popleft().result()) is not _END:
            pending.append(worker.submit(next, items, _END))
            yield item
    finally:
        worker.shutdown(cancel_futures=True)
        items.close()
