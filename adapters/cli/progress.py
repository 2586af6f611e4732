"""A progress bar, where standard error is a terminal."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator


@contextlib.contextmanager
def progress(activity: str, measure: Callable[[], tuple[int, int | None]]) -> Iterator[None]:
    """Show a progress bar while the block runs.

    `measure` gives how much is done and of how much. A thread asks, so the work pays nothing.
    """
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.progress import Progress

    finished = threading.Event()
    bar = Progress(console=Console(stderr=True), transient=True, redirect_stdout=False)

    def follow() -> None:
        task = bar.add_task(activity, total=measure()[1])
        while not finished.wait(0.1):
            done, total = measure()
            bar.update(task, completed=done, total=total)

    follower = threading.Thread(target=follow, daemon=True)
    try:
        with bar:
            follower.start()
            yield
    finally:
        finished.set()
