"""The bus of a daemon that runs on HTTP alone.

Nothing comes from it, and whatever is published counts as delivered at once, since consumers read
it from the journal. So the daemon takes the same steps with a broker and without one.
"""

import asyncio
import contextlib
import sys
from collections.abc import AsyncIterator, Callable, Sequence
from typing import Any, NoReturn

from adapters.bus.protocol import Connack, Connection, Delivery, Publication, Session


class _Absent:
    """A `Connection` that has no limits and is never lost."""

    connack = Connack()
    max_payload_bytes = max_array_bytes = sys.maxsize

    def fits(self, publication: Publication) -> bool:
        return True

    async def subscribe(self, topics: Sequence[str]) -> None:
        pass

    async def receive(self) -> list[Delivery]:
        return await asyncio.Future[list[Delivery]]()

    def publish(self, publications: Sequence[Publication], confirmed: Callable[[], Any]) -> None:
        confirmed()

    def cancel_will(self) -> None:
        pass

    async def lost(self) -> NoReturn:
        await asyncio.Future[NoReturn]()


@contextlib.asynccontextmanager
async def absent_bus(session: Session) -> AsyncIterator[Connection]:
    """The `Bus` for `mqtt.enabled = false`."""
    yield _Absent()
