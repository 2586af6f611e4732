"""A recorded log in any of its formats, as a stream of inputs and rejections."""

import logging
import re
from collections.abc import Collection, Iterator
from itertools import chain
from typing import TypeAlias

from msgspec.structs import force_setattr

from adapters.errors import Failure, UsageError
from adapters.files.encoding import compose
from adapters.files.json_values import json_values
from adapters.files.numbers import Mark
from adapters.files.table import Table, find_header, heading, tidy
from adapters.files.table_logs import Fields, header_score, table_records
from adapters.files.text import LONGEST_LINE_IN_MESSAGES, TextFile, Unreadable
from allocator.errors import Rejected, quote
from allocator.messages.arrivals import Arrival
from allocator.messages.control import Control, NewEpoch, Start
from allocator.messages.decoding import Decoder, LoadFactory, is_control
from allocator.messages.limits import MOST_NAME_BYTES, MOST_NESTING, MOST_OFFER, Limits

log = logging.getLogger(__name__)

Record: TypeAlias = Arrival | Control | Rejected

_TOPIC_AND_PAYLOAD = re.compile(rb'([^\s{\["]\S*/\S+)(?: |$)(.*)', re.DOTALL)
_OUR_TOPIC = re.compile(
    rb"\S+/(arrivals|control|decisions(/\S+)?|changes|rejections|certificate|epochs) [\[{]"
    rb"|\S+/status o"
)
_STARTS_AS_JSON = re.compile(rb'\s*(\{\s*("|$)|\[\s*(\{|\]|$))')
_RECORDED_CONFIGURATION = re.compile(rb'\s*\{\s*"command":\s*"start"')


def _for_an_export(limits: Limits) -> Limits:
    """What a daemon accepted must replay, though it grew in being written or limits fell since."""
    longest = LONGEST_LINE_IN_MESSAGES * limits.message_bytes
    return Limits(
        message_bytes=longest, nesting=MOST_NESTING, name_bytes=MOST_NAME_BYTES, offer=MOST_OFFER
    )


class LogReader:
    """`line` is where the record last yielded starts."""

    def __init__(
        self,
        file: TextFile,
        users: Collection[str],
        load: LoadFactory,
        decimal: Mark | None = None,
        reconfigure: bool = False,
        id_prefix: str = "",
    ) -> None:
        self.file = file
        self.line = 0
        self._count = 0
        self._users = users
        self._load = load
        self._reconfigure, self._id_prefix = reconfigure, id_prefix
        self._decimal = decimal
        self._decoder = Decoder(file.limits)
        self._records = self._choose_format()

    def __iter__(self) -> Iterator[Record]:
        try:
            yield from self._records
        except Unreadable as error:
            self.line = 0
            yield Rejected("unreadable", f"{error}; nothing after that was read")
        else:
            if not self._count:
                log.warning("%s holds no records", self.file.name)

    def place(self) -> str:
        return f"{self.file.name}, line {self.line}" if self.line else self.file.name

    def _choose_format(self) -> Iterator[Record]:
        """By content first, since a name says little and standard input has none."""
        file = self.file
        first = next((line.strip() for line in file.head(1) if line.strip()), b"{}")
        if _STARTS_AS_JSON.match(first) or first == b"{}":
            return self._json_values() if first[:1] == b"[" or first == b"{" else self._json_lines()
        head = file.head()
        if any(_OUR_TOPIC.match(line) for line in head):
            return self._subscriber_output()
        if file.suffix in (".jsonl", ".ndjson", ".json") or (
            file.suffix not in (".csv", ".tsv") and any(line.startswith(b'{"') for line in head)
        ):
            return self._json_lines()
        return self._table_or_kinds()

    def _table_or_kinds(self) -> Iterator[Record]:
        file, headings = self.file, {heading(user) for user in self._users}
        header = find_header(file, lambda cells: header_score(cells, headings))
        is_text = file.suffix == ".txt"
        if header and is_text:
            # A list of kinds may well have a comma and the word "id" somewhere.
            line, delimiter, cells = header
            if "id" not in map(heading, cells) or (line > 1 and delimiter != "\t"):
                header = None
        if header:
            return self._table(table_records(Table(file, header, self._decimal), self._users))
        if is_text:
            return self._kinds()
        raise UsageError(
            f"{file.name} is not a log: expected JSON, a table whose header has `id`, "
            "or a .txt file with one kind a line"
        )

    def _json_lines(self) -> Iterator[Record]:
        for lines in self.file.line_blocks():
            for line in lines:
                self.line += 1
                if line.strip():
                    for record in self._message(line):  # noqa: UP028
                        yield record

    def _json_values(self) -> Iterator[Record]:
        for line, value in json_values(self.file):
            self.line = line
            yield from self._message(compose(value))

    def _subscriber_output(self) -> Iterator[Record]:
        """`mosquitto_sub -v`: a topic and a payload, which may go on over further lines."""
        topic, payload, size = b"", list[bytes](), 0
        lines = chain(chain.from_iterable(self.file.line_blocks()), [b"end/of/file"])
        for number, line in enumerate(lines, 1):
            if match := _TOPIC_AND_PAYLOAD.fullmatch(line):
                *_, pool, suffix = f"/{topic.decode(errors='replace')}".split("/")
                if suffix in ("arrivals", "control") and pool != "decisions":
                    yield from self._message(b"\n".join(payload), pool)
                topic, payload, size, self.line = match[1], [match[2]], 0, number
            elif size <= self.file.limits.message_bytes:
                payload.append(line)
                size += len(line) + 1

    def _kinds(self) -> Iterator[Record]:
        for line in chain.from_iterable(self.file.line_blocks()):
            self.line += 1
            if kind := tidy(line.decode(errors="surrogateescape")):
                yield self._from_fields({"kind": kind})

    def _table(self, records: Iterator[tuple[int, Fields | Rejected]]) -> Iterator[Record]:
        for line, fields in records:
            self.line = line
            yield self._from_fields(fields)

    def _message(self, payload: bytes, pool: str | None = None) -> list[Record]:
        try:
            whole = b'"start"' in payload and _RECORDED_CONFIGURATION.match(payload)
            records = [payload] if whole else self._decoder.split(payload)[0]
        except Rejected as error:
            return [self._from_fields(self._unless_cut_off(error))]
        return [self._record(record, pool) for record in records]

    def _record(self, record: bytes, pool: str | None = None) -> Record:
        try:
            fields = self._decoder.fields(record)
        except Rejected as error:
            return self._from_fields(self._unless_cut_off(error))
        return self._from_fields(fields if pool is None else {**fields, "pool": pool})

    def _unless_cut_off(self, error: Rejected) -> Rejected:
        if self.line == self.file.progress.unterminated_line and "truncated" in error.message:
            return Rejected("malformed", "the file is cut off in its last line")
        return error

    def _from_fields(self, fields: Fields | Rejected) -> Record:
        """A bad record takes a number too, so that mending it moves no other record's id."""
        self._count += 1
        if isinstance(fields, Rejected):
            return fields
        if fields.get("id") is None:
            fields["id"] = f"{self._id_prefix}{self._count}"
        pool = fields.get("pool")
        try:
            if pool is not None and not isinstance(pool, str | int):
                raise Rejected("malformed", f"`pool` must be text, not {quote(pool)}")
            if is_control(fields):
                record: Arrival | Control = self._decoder.to_control(fields, self._load)
            else:
                record = self._decoder.to_arrival(fields)
        except Rejected as error:
            if is_control(fields) and fields.get("source") == "config":
                if self._reconfigure:
                    return NewEpoch(id="unused", source="config")
                # To go on would decide the rest under another configuration than the recorded one.
                raise Failure(f"{self.place()}: the recorded configuration: {error}") from None
            return error
        if isinstance(record, Start):
            self._decoder = Decoder(_for_an_export(self.file.limits))
        if pool is not None:
            force_setattr(record, "pool", str(pool))
        return record
