"""Running tasks so that none dies unnoticed and none outlives its owner."""

import asyncio
from collections.abc import Awaitable, Iterable
from typing import Any, TypeVar

T = TypeVar("T")


async def first_of(*work: Awaitable[T]) -> T:
    """The result or the error of whichever ends first. The others are cancelled and awaited."""
    tasks = [asyncio.ensure_future(each) for each in work]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        done = [task for task in tasks if task.done()]
        failed = [task for task in done if not task.cancelled() and task.exception()]
        return (failed or done)[0].result()
    finally:
        await cancel(tasks)


async def cancellably(work: Awaitable[T]) -> T:
    """Await work in a task of its own, so that a cancellation always gets through.

    This is for libraries that use `wait_for`, which in Python 3.11 can swallow a cancellation.
    """
    return await first_of(work)


async def cancel(tasks: Iterable[asyncio.Future[Any]]) -> None:
    """Cancel the tasks and wait until all have ended. Their errors are dropped."""
    tasks = list(tasks)
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
