"""`allocator serve`: signals in, an exit status out."""

import asyncio
import gc
import logging
import os
import signal
import sys
import threading
from collections.abc import Mapping
from pathlib import Path
from typing import NoReturn

from adapters import logs
from adapters.errors import Failure, UsageError, explain
from adapters.tasks import first_of

log = logging.getLogger(__name__)

_SHUTDOWN_SECONDS = 4.5


def serve(path: Path, flags: Mapping[str, str | None]) -> NoReturn:
    """Run the daemon until a signal or an error stops it, and then end the process."""
    # Nothing has been read or started yet, so a stop can exit at once and a reload can be ignored.
    signal.signal(signal.SIGTERM, lambda *_: os._exit(0))
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    # The journal's thread needs the GIL only briefly, and by default would wait 5 ms for it.
    sys.setswitchinterval(0.0005)
    try:
        asyncio.new_event_loop().run_until_complete(_serve(path, flags))
        log.info("stopped")
        status = 0
    except (UsageError, Failure) as error:
        status = logs.report(error)
    except OSError as error:
        status = logs.report(Failure(f"{error.filename or 'the system says'}: {explain(error)}"))
    except Exception:
        log.exception("stopping after an unexpected error; every acknowledged arrival is stored")
        status = 1
    # A thread stuck connecting to a silent broker would hold up an ordinary exit.
    sys.stdout.flush()
    os._exit(status)


async def _serve(path: Path, flags: Mapping[str, str | None]) -> None:
    from adapters.cli.assembly import assembled
    from adapters.config.load import load_config

    loop, stopping, reloading = asyncio.get_running_loop(), asyncio.Event(), asyncio.Event()
    # Set before the file is read, so that an edit signalled during start-up is applied after it.
    loop.add_signal_handler(signal.SIGHUP, reloading.set)
    config = load_config(path, flags)
    logs.set_up(config.file.log.format, config.file.log.level)

    def stop(*_: object) -> None:
        _set_deadline()
        loop.call_soon_threadsafe(stopping.set)

    # Not the loop's own handlers, which would never run if custom code held the loop.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, stop)
    async with assembled(config, stopping) as daemon:

        async def forward_reloads() -> None:
            while await reloading.wait():
                reloading.clear()
                daemon.service.reload(lambda: load_config(path, flags))

        # What start-up made lives to the end, so no collection need look at it again.
        gc.freeze()
        try:
            await first_of(daemon.run(), forward_reloads())
        finally:
            _set_deadline()


def _set_deadline() -> None:
    """End the process by force if the shutdown that now begins takes too long."""

    def give_up() -> None:
        log.error("shutdown took too long; every acknowledged arrival is stored")
        os._exit(1)

    timer = threading.Timer(_SHUTDOWN_SECONDS, give_up)
    timer.daemon = True
    timer.start()
