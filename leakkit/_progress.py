"""Progress bars, shown on standard error and only on a terminal."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

_showing = threading.Lock()
T = TypeVar("T")


@contextmanager
def progress(label: str, total: int, *, show: bool = True) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with each amount of work done. Work inside a bar gets no bar of its own."""
    if not show or sys.stderr is None or not sys.stderr.isatty() or not _showing.acquire(blocking=False):
        yield lambda _: None
        return
    try:
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(label, total=total)
            yield lambda done: bar.advance(task, done)
    finally:
        _showing.release()


def tracked(label: str, items: Iterable[T], total: int) -> Iterator[T]:
    """`items`, of which there are at most `total`, under a bar."""
    with progress(label, total) as advance:
        for item in items:
            yield item
            advance(1)
