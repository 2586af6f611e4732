"""`allocator send`."""

import asyncio
import logging
import queue
import threading
import time
from collections.abc import AsyncIterator
from pathlib import Path

from adapters.bus.clients import mqtt_bus
from adapters.cli.inputs import LogSource
from adapters.config.load import Config, load_config
from adapters.replay.routing import Router
from adapters.sender import Pace, Sender
from adapters.tasks import first_of
from allocator.messages.arrivals import Arrival
from allocator.messages.control import Control, NewEpoch

log = logging.getLogger(__name__)

_READ_AHEAD = 2000
_Routed = tuple[str, Arrival | Control]


def send(
    config_file: Path,
    source: LogSource,
    url: str | None,
    rate: float | None,
    batch: int,
    timeout_seconds: float | None,
) -> int:
    config = load_config(config_file, {"mqtt.url": url})
    started = time.monotonic()
    with source.open(config, "Sending") as router:
        outcomes = asyncio.run(_send(config, router, rate, batch, timeout_seconds))
    rejected = outcomes["rejections"] + router.rejected
    print(
        f"{outcomes['decisions']:,} decided, {outcomes['repeats']:,} repeated, "
        f"{outcomes['changes']:,} control message(s) answered, {rejected:,} rejected, "
        f"in {time.monotonic() - started:.1f} s."
    )
    if reused := outcomes["repeats"] + outcomes["conflicts"]:
        log.warning(
            "%s id(s) had been used before, and got no new decision. Records with no id are "
            "numbered alike in every file; if these are new ones, send them with --id-prefix",
            f"{reused:,}",
        )
    return 1 if rejected else 0


async def _send(
    config: Config, router: Router, rate: float | None, batch: int, timeout_seconds: float | None
) -> dict[str, int]:
    broker, mqtt, limits = config.broker(), config.file.mqtt, config.file.limits
    bus, batch = mqtt_bus(broker, mqtt.client), min(batch, limits.batch_arrivals)
    routed = [pool for pool in router.pools if config.file.pools[pool].route_by_user]
    sender = Sender(
        bus, str(broker), mqtt.prefix, router.pools, batch, limits.message_bytes, routed
    )
    await first_of(sender.run(timeout_seconds), _feed(sender, router, Pace(rate)))
    return sender.outcomes


async def _feed(sender: Sender, router: Router, pace: Pace) -> None:
    recorded = 0
    async for routed in _read_in_a_thread(router):
        if routed is None:
            await sender.flush()
        elif not isinstance(routed[1], Arrival | NewEpoch) and routed[1].source:
            recorded += 1
        else:
            await pace.wait()
            await sender.send(*routed)
    await sender.finish()
    if recorded:
        log.warning(
            "left out %d record(s) that a daemon wrote for itself, such as its configuration",
            recorded,
        )


async def _read_in_a_thread(router: Router) -> AsyncIterator[_Routed | None]:
    """Reading a pipe may block, while answers must be read. Yields None when input pauses."""
    records: queue.Queue[_Routed | BaseException] = queue.Queue(_READ_AHEAD)

    def read() -> None:
        try:
            for routed in router:
                records.put(routed)
            records.put(EOFError())
        except Exception as error:
            records.put(error)

    threading.Thread(target=read, daemon=True).start()
    while True:
        try:
            item = (
                records.get_nowait()
                if records.qsize()
                else await asyncio.to_thread(records.get, timeout=0.1)
            )
        except queue.Empty:
            yield None
            continue
        if isinstance(item, EOFError):
            return
        if isinstance(item, BaseException):
            raise item
        yield item
