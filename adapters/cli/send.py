"""`allocator send`."""

import asyncio
import logging
import queue
import time
from collections.abc import AsyncIterator
from pathlib import Path
from typing import TYPE_CHECKING

from adapters.bus.aiomqtt_bus import mqtt_bus
from adapters.cli.log_source import LogSource
from adapters.cli.pace import Pace
from adapters.cli.preview import Preview, Routed
from adapters.config.load import Config, load_config
from adapters.errors import UsageError
from adapters.replay.routing import Router
from adapters.sender import Sender
from adapters.tasks import first_of

if TYPE_CHECKING:
    from adapters.poster import Poster

log = logging.getLogger(__name__)


def send(
    config_file: Path,
    source: LogSource,
    url: str | None,
    rate: float | None,
    batch: int,
    timeout_seconds: float | None,
    force: bool,
) -> int:
    """Send a log to a running daemon, and return the exit status: 1 if anything was rejected."""
    config = load_config(config_file, {"mqtt.url": url})
    started = time.monotonic()
    with source.open(config, "Sending") as router:
        preview = Preview(config, router)
        preview.check()
        if router.reader.file.doubts and not force:
            raise UsageError(
                "nothing was sent, because decisions are final and the log may be misread; "
                "settle the warnings above, or add --force"
            )
        outcomes = asyncio.run(_send(config, router, preview, rate, batch, timeout_seconds))
    rejected = outcomes["rejections"] + router.rejected
    waiting = f"{outcomes['waiting']:,} put in the line, " if outcomes["waiting"] else ""
    print(
        f"{outcomes['decisions']:,} decided, {waiting}{outcomes['repeats']:,} repeated, "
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
    config: Config,
    router: Router,
    preview: Preview,
    rate: float | None,
    batch: int,
    timeout_seconds: float | None,
) -> dict[str, int]:
    mqtt, limits = config.file.mqtt, config.file.limits
    batch = min(batch, limits.batch_arrivals)
    sender: Sender | Poster
    if mqtt.enabled:
        broker = config.broker()
        bus, pools = mqtt_bus(broker), router.pools
        routed = [pool for pool in pools if config.file.pools[pool].route_by_user]
        sender = Sender(bus, str(broker), mqtt.prefix, pools, batch, limits.message_bytes, routed)
    else:
        from adapters import poster  # aiohttp is slow to import.

        url = (config.file.http.url or f"http://{config.listen.reachable()}").rstrip("/")
        tokens = config.token("token"), config.token("control_token")
        sender = poster.Poster(url, tokens, batch, limits.message_bytes)
    await first_of(sender.run(timeout_seconds), _feed(sender, preview, Pace(rate)))
    return sender.outcomes


async def _feed(sender: "Sender | Poster", preview: Preview, pace: Pace) -> None:
    async for routed in _records(preview):
        if routed is None:
            await sender.flush()
        else:
            await pace.wait()
            await sender.send(*routed)
    await sender.finish()
    if preview.recorded:
        log.warning(
            "left out %d record(s) that a daemon wrote for itself, such as its configuration, "
            "or that let time pass",
            preview.recorded,
        )


async def _records(preview: Preview) -> AsyncIterator[Routed | None]:
    """The records that were read ahead and then the rest, with None whenever input pauses."""
    for routed in preview.held():
        yield routed
    rest = preview.rest
    while True:
        try:
            item = (
                rest.get_nowait()
                if rest.qsize()
                else await asyncio.to_thread(rest.get, timeout=0.1)
            )
        except queue.Empty:
            yield None
            continue
        if isinstance(item, EOFError):
            return
        if isinstance(item, BaseException):
            raise item
        yield item
