"""`allocator demo`: the embedded broker, the real daemon and a producer, in one process."""

import asyncio
import contextlib
import itertools
import signal
import socket
import sys
import tempfile
from itertools import islice
from pathlib import Path

from rich.console import Group, RenderableType
from rich.live import Live
from rich.text import Text

from adapters.bus.aiomqtt_bus import mqtt_bus
from adapters.cli import summary
from adapters.cli.assembly import Daemon, assembled
from adapters.cli.demo import scenarios
from adapters.cli.pace import Pace
from adapters.config.load import Config, load_config
from adapters.daemon.shown import shown_epoch, shown_witness
from adapters.daemon.worker import Worker
from adapters.sender import Sender
from adapters.tasks import first_of
from adapters.wording import amount, shadow, spend
from allocator.engine.views import view_of
from allocator.messages.certificates import Prices

_SETTLE_SECONDS = 5.0
_SHOWN_BUDGETS, _BAR_WIDTH = 6, 24


def run(name: str, duration_seconds: float | None, http: str | None) -> int:
    """Run the scenario with this name in a temporary directory, and return the exit status."""
    seconds = duration_seconds or (30.0 if sys.stdout.isatty() else 5.0)
    count = round(seconds * scenarios.RATE_PER_SECOND)
    scenario = scenarios.make(name, count)
    with tempfile.TemporaryDirectory(prefix="allocator-demo-") as directory:
        path = Path(directory, "demo.toml")
        path.write_text(f"[pools.{name}]\n{scenario.pool}\n")
        flags = {"mqtt.listen": f"127.0.0.1:{reserve_port()}", "http.listen": http or "127.0.0.1:0"}
        # Without the environment, which may well point at a real broker and a real journal.
        config = load_config(path, flags, environment={})
        asyncio.run(_Demo(config, name, scenario, count, seconds).run())
    return 0


def reserve_port() -> int:
    """A loopback port that a server can ask for, and that the system gives to nobody else.

    A connection that the listening side closes first holds the port for a minute, in TIME_WAIT.
    """
    with socket.create_server(("127.0.0.1", 0)) as server:
        with socket.create_connection(server.getsockname()):
            server.accept()[0].close()
        return int(server.getsockname()[1])


class _Demo:
    """A daemon, the traffic that is sent to it, and the view of its certificate."""

    def __init__(
        self, config: Config, pool: str, scenario: scenarios.Scenario, count: int, seconds: float
    ) -> None:
        self._config, self._pool, self._scenario = config, pool, scenario
        self._count, self._seconds = count, seconds
        self._screen = summary.console(sys.stdout, widest=80)

    async def run(self) -> None:
        interrupted, stopping = asyncio.Event(), asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            asyncio.get_running_loop().add_signal_handler(number, interrupted.set)
        async with assembled(self._config, stopping) as daemon:
            self._screen.print(f"Demo: {self._scenario.story}, for {self._seconds:g} s.")
            self._screen.print(
                f"Status page http://{daemon.http.address}/, broker {self._config.broker()}\n"
            )
            await first_of(daemon.run(), self._show(daemon, interrupted))

    async def _show(self, daemon: Daemon, interrupted: asyncio.Event) -> None:
        while not daemon.service.ready:
            await asyncio.sleep(0.02)
        worker = daemon.service.workers[self._pool]
        await first_of(self._produce(worker), self._watch(worker), interrupted.wait())
        self._screen.print(await self._view(worker))
        daemon.service.stopping.set()
        await asyncio.Future()  # The daemon's own end ends the demo.

    async def _produce(self, worker: Worker) -> None:
        file, broker = self._config.file, self._config.broker()
        sender = Sender(
            mqtt_bus(broker),
            str(broker),
            file.mqtt.prefix,
            [self._pool],
            5,
            file.limits.message_bytes,
        )

        async def feed() -> None:
            pace = Pace(scenarios.RATE_PER_SECOND)
            for arrival in itertools.islice(self._scenario.arrivals(), self._count):
                await pace.wait()
                await sender.send(self._pool, arrival)
            await sender.finish()

        await first_of(sender.run(None), feed())
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_SETTLE_SECONDS):
                while await worker.unsolved():
                    await asyncio.sleep(0.05)

    async def _watch(self, worker: Worker) -> None:
        if not sys.stdout.isatty():
            await asyncio.Future()
        with Live(console=self._screen, transient=True, auto_refresh=False) as live:
            while True:
                live.update(await self._view(worker), refresh=True)
                await asyncio.sleep(0.2)

    async def _view(self, worker: Worker) -> RenderableType:
        async with worker.committer.reading() as state:
            certificate, epoch = shown_witness(state).certificate, shown_epoch(state)
            views = [
                view_of(user, epoch, Prices())
                for user in islice(epoch.roster.users.values(), _SHOWN_BUDGETS)
            ]
        budgets = summary.table("user", "budget left", "spent", text_columns=2)
        for view in views:
            if view.budget and view.remaining is not None:
                left = round(_BAR_WIDTH * view.remaining / view.budget)
                budgets.add_row(view.user, f"{'#' * left:.<{_BAR_WIDTH}}", spend(view))
        result = worker.solves.shadows_of(certificate.epoch)
        shadows = [
            Text(f"On the same arrivals, {shadow(*each, result.own_welfare)}.", "bold")
            for each in result.welfare.items()
        ]
        latest = summary.table(
            "arrival", "went to", "runner-up", "gain", "their gain", text_columns=3
        )
        for each in list(worker.committer.statistics.latest_decisions)[-5:]:
            latest.add_row(
                each.id, each.user, each.runner_up, amount(each.gain), amount(each.runner_up_gain)
            )
        spending = Group(Text(), budgets) if budgets.rows else Group()
        return Group(summary.describe(certificate), *shadows, spending, Text(), latest)
