"""A table by user: for each epoch, their wins, their welfare and the ids that they won."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

import msgspec

from adapters.files.output import open_output, write_rows
from allocator.messages.arrivals import Decision, winners_of
from allocator.valuations.summation import Sum

_COLUMNS = "pool", "epoch", "user", "wins", "welfare", "ids"


class UserWriter:
    """Adds up decisions by user, and writes a row for each user when an epoch ends."""

    def __init__(
        self, file: BinaryIO, as_table: bool, declared: Mapping[str, Iterable[str]]
    ) -> None:
        """`declared` names each pool's users, who get a row even if they win nothing."""
        self._file, self._as_table, self._declared = file, as_table, declared
        self._epochs: dict[str, tuple[int, dict[str, tuple[Sum, list[str]]]]] = {}
        self._offered: dict[str, Iterable[str]] = {}
        if as_table:
            write_rows(file, [_COLUMNS])

    def add(self, decision: Decision, offered: Iterable[str]) -> None:
        """Count a decision for its winners. The first of a new epoch writes out the one before.

        `offered` names those who have had an offer in its epoch. They get a row too.
        """
        pool = decision.pool
        if pool in self._epochs and self._epochs[pool][0] != decision.epoch:
            self._write(pool)
        if pool not in self._epochs:
            self._epochs[pool] = decision.epoch, {x: (Sum(), []) for x in self._declared[pool]}
        users, self._offered[pool] = self._epochs[pool][1], offered
        for winner in winners_of(decision):
            welfare, ids = users.setdefault(winner.user, (Sum(), []))
            welfare.add(winner.gain)
            ids.append(decision.id)

    def flush(self) -> None:
        """Write the rows of the epochs that are still open."""
        for pool in list(self._epochs):
            self._write(pool)

    def _write(self, pool: str) -> None:
        epoch, users = self._epochs.pop(pool)
        users |= {user: (Sum(), []) for user in self._offered[pool] if user not in users}
        rows = [
            (pool, epoch, user, len(ids), float(f"{welfare.value():.15g}"), ids)
            for user, (welfare, ids) in users.items()
        ]
        if self._as_table:
            write_rows(self._file, ((*row[:-1], "; ".join(row[-1])) for row in rows))
        else:
            lines = (dict(zip(_COLUMNS, row, strict=True)) for row in rows)
            self._file.write(msgspec.json.Encoder().encode_lines(lines))


@contextlib.contextmanager
def writing_users(path: Path, declared: Mapping[str, Iterable[str]]) -> Iterator[UserWriter]:
    """Open a writer of users' rows, in CSV unless the name ends in .json or .jsonl."""
    with open_output(path) as file:
        writer = UserWriter(file, path.suffix.lower() not in (".json", ".jsonl"), declared)
        yield writer
        writer.flush()
