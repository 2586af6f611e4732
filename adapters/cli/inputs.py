"""Opening the log that a command was given, with a progress bar on a terminal."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from adapters import factories
from adapters.config.load import Config
from adapters.config.pools import check_encoding
from adapters.errors import UsageError
from adapters.files.decisions import writing_decisions
from adapters.files.layout import Layout
from adapters.files.log import LogReader
from adapters.files.log_layout import Known
from adapters.files.text import TextFile
from adapters.files.users import writing_users
from adapters.replay.driver import WritingListener
from adapters.replay.routing import Router
from allocator.messages.limits import Limits


@dataclass(frozen=True)
class LogSource:
    path: Path
    pool: str | None = None
    layout: Layout = field(default_factory=Layout)
    reconfigure: bool = False
    allowed_factories: Sequence[str] = ()
    epoch: int | None = None
    id_prefix: str = ""
    # `send` itself leaves out a recorded configuration, which so need not be valid.
    is_sent: bool = False

    @contextlib.contextmanager
    def open(self, config: Config, activity: str) -> Iterator[Router]:
        config.check_pool(self.pool)
        if self.allowed_factories:
            factories.search_beside(config.path.parent.resolve())
        with open_text(self.path, config.file.limits, self.layout.encoding) as file:
            reader = LogReader(
                file,
                _known(config),
                factories.only([*config.factories, *self.allowed_factories]),
                self.layout,
                self.reconfigure or self.is_sent,
                self.id_prefix,
            )
            with progress(activity, lambda: (file.progress.bytes_read, file.size_bytes)):
                yield Router(config, reader, self.pool, self.reconfigure)


def _known(config: Config) -> Known:
    pools = config.pools.values()

    def takes_topics(user: str) -> bool:
        valuations = (pool.users.get(user, pool.options.default) for pool in pools)
        return any(each is not None and dict in each.offer_types for each in valuations)

    return Known(
        dict.fromkeys(user for pool in pools for user in pool.users),
        {kind for pool in pools for kind in pool.catalog},
        any(pool.options.default is not None for pool in pools),
        takes_topics,
    )


@contextlib.contextmanager
def writing(
    config: Config, overrides: dict[str, Any], decisions: Path | None, users: Path | None
) -> Iterator[WritingListener]:
    declared = {pool: definition.users for pool, definition in config.pools.items()}
    with (
        writing_decisions(decisions, _has_rules(config, overrides)) as of_decisions,
        writing_users(users, declared) if users else contextlib.nullcontext() as of_users,
    ):
        yield WritingListener(of_decisions, of_users)


def _has_rules(config: Config, overrides: dict[str, Any]) -> bool:
    """Whether a decision may have several winners, or a reason for having none."""
    for pool in config.pools.values():
        options = replace(pool.options, **overrides)
        users = [*pool.users.values(), *filter(None, [options.default])]
        limited = any(each.capacity is not None or each.concurrency is not None for each in users)
        if limited or options.winners is not None or options.spread:
            return True
    return False


def open_text(path: Path, limits: Limits, encoding: str | None) -> TextFile:
    try:
        check_encoding(encoding)
    except ValueError as error:
        raise UsageError(f"--encoding: {error}") from None
    return TextFile(path, limits, encoding)


@contextlib.contextmanager
def progress(activity: str, measure: Callable[[], tuple[int, int | None]]) -> Iterator[None]:
    """`measure` gives how much is done and of how much. A thread asks, so the work pays nothing."""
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
