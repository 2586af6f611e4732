"""A recorded log in any of its formats, as a stream of inputs and rejections."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import TypeAlias

from msgspec.structs import force_setattr

from adapters.errors import Failure, UsageError
from adapters.files.captures import (
    Message,
    captured_lines,
    in_json_lines,
    in_json_values,
    is_capture,
    may_be_envelope,
)
from adapters.files.header import find_table, is_table_of_numbers
from adapters.files.layout import Layout
from adapters.files.log_layout import Known, columns_to_transpose, header_score, log_columns
from adapters.files.rows import heading, tidy
from adapters.files.spelling import Spellings, respelled
from adapters.files.table import Table
from adapters.files.table_logs import Fields, Named, Placed, table_records
from adapters.files.text import LONGEST_LINE_IN_MESSAGES, TextFile, Unreadable
from allocator.errors import Rejected, quote
from allocator.messages.arrivals import Arrival
from allocator.messages.control import Control, SetClock, Start
from allocator.messages.decoding import Decoder, LoadFactory, is_control
from allocator.messages.limits import MOST_NAME_BYTES, MOST_NESTING, MOST_OFFER, Limits

log = logging.getLogger(__name__)

Record: TypeAlias = Arrival | Control | Rejected

_STARTS_AS_JSON = re.compile(rb'\s*(\{\s*("|$)|\[\s*(\{|\]|$))')
_RECORDED_CONFIGURATION = re.compile(rb'\s*\{\s*"command":\s*"start"')


def _for_an_export(limits: Limits) -> Limits:
    """The wider limits under which an exported log is read.

    What a daemon accepted must replay, though it grew in being written or limits fell since.
    """
    longest = LONGEST_LINE_IN_MESSAGES * limits.message_bytes
    return Limits(
        message_bytes=longest, nesting=MOST_NESTING, name_bytes=MOST_NAME_BYTES, offer=MOST_OFFER
    )


class LogReader:
    """Detects a log's format, and yields its records, with a `Rejected` for each bad one.

    `line` is where the record last yielded starts, and `at` is its time as the log spells it.
    """

    def __init__(
        self,
        file: TextFile,
        known: Known,
        load: LoadFactory,
        layout: Layout,
        reconfigure: bool = False,
        id_prefix: str = "",
    ) -> None:
        self.file = file
        self.line = 0
        self.at: object = None
        # When the message that is being read was captured, which serves if it has no `at`.
        self._stamp: object = None
        self._count = 0
        # The format and where the ids are, in words.
        self.description = ""
        # Whether arrivals keep their offers of 0, for a caller to whom 0 is not the same as none.
        self.keeps_zeros = False
        self._named: Named = defaultdict(dict)
        self._users = Spellings(known.users)
        self.is_table = self.lists_kinds = False
        self.is_export = not file.binary and any(map(_RECORDED_CONFIGURATION.match, file.head(1)))
        self._known, self.layout = known, layout
        self._load = load
        self._reconfigure, self._id_prefix = reconfigure, id_prefix
        self._decoder, self._message_bytes = Decoder(file.limits), file.limits.message_bytes
        records = self._choose_format()
        self._records = self._in_one_spelling(records) if layout.ignore_case else records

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
        """The file and line of the record last yielded, for a message."""
        return self.file.place(self.line)

    def users_in(self, pool: str) -> list[str]:
        """The users whom a table names for this pool, even those whose cells are all blank."""
        named = [*self._named[""], *self._named[pool]]
        return [self._users.usual(x) for x in named] if self.layout.ignore_case else named

    def _choose_format(self) -> Iterator[Record]:
        """Choose by content first, since a name says little and standard input has none."""
        messages = None if self.file.binary else self._as_messages()
        if messages is None:
            return self._table_or_kinds()
        for option in self.layout.table_options if any(self.file.head(1)) else []:
            raise UsageError(f"--{option} is for tables, and {self.file.name} holds JSON")
        self.description += ", ids in `id`"
        return messages

    def _as_messages(self) -> Iterator[Record] | None:
        file = self.file
        first = next((line.strip() for line in file.head(1) if line.strip()), b"{}")
        if not _STARTS_AS_JSON.match(first) and first != b"{}":
            head = file.head()
            if is_capture(head):
                self.description = "a capture of mosquitto_sub"
                return self._messages(captured_lines(file))
            if file.suffix not in (".jsonl", ".ndjson", ".json") and (
                file.suffix in (".csv", ".tsv") or not any(x.startswith(b'{"') for x in head)
            ):
                return None
        elif first[:1] == b"[" or first == b"{":
            self.description = "JSON"
            return self._messages(in_json_values(file))
        if any(may_be_envelope(line) for line in file.head(1)):
            self.description = "a capture of mosquitto_sub as JSON"
            return self._messages(in_json_lines(file))
        self.description = "JSON Lines"
        return self._json_lines()

    def _table_or_kinds(self) -> Iterator[Record]:
        file, known = self.file, self._known
        score = partial(header_score, known, self.layout)
        table = find_table(file, self.layout, score, partial(columns_to_transpose, known))
        if not file.binary and not self.layout.table_options and self._is_list(table):
            self.description, self.lists_kinds = "a list of kinds, ids by position", True
            return self._kinds()
        if table is None:
            raise UsageError(f"{file.name} is not a log: it holds no JSON, table or list of kinds")
        columns = log_columns(table, known)
        shape = "wide" if columns.long is None else "long"
        ids = table.ids_in(columns.own.get("id"))
        self.description, self.is_table = f"a {shape} table ({table.grid.format}), {ids}", True
        return self._table(table_records(table, columns, known, self._named))

    def _is_list(self, table: Table | None) -> bool:
        """Whether text is one kind a line. Such a list may have commas, and any word."""
        file, kinds = self.file, self._known.kinds
        lines = [tidy(line.decode(errors="replace")) for line in file.head() if line.strip()]
        if table is not None and table.is_recognised:
            titles = [heading(cell) for cell in table.header if cell]
            is_first = table.header_line == table.grid.head[0].line and lines[0] not in kinds
            if file.suffix != ".txt" and (is_first or lines[0] not in kinds):
                return False
            if is_first and ("id" in titles or titles == ["kind"]):
                return False
        if file.suffix in (".csv", ".tsv"):
            return bool(lines) and lines[0] in kinds
        if any(line in kinds for line in lines):
            return True
        if table is not None and (
            is_table_of_numbers(table) or (table.grid.delimiter == "\t" and len(table.header) > 1)
        ):
            return False
        return file.suffix == ".txt" or bool(kinds)

    def _in_one_spelling(self, records: Iterator[Record]) -> Iterator[Record]:
        users, kinds = self._users, Spellings(self._known.kinds)
        for record in records:
            yield respelled(record, users, kinds) if isinstance(record, Arrival) else record

    def _json_lines(self) -> Iterator[Record]:
        for lines in self.file.line_blocks():
            for line in lines:
                self.line += 1
                if line.strip():
                    for record in self._split(line):
                        yield self._record(record)

    def _messages(self, messages: Iterator[Message]) -> Iterator[Record]:
        for line, payload, pool, stamp in messages:
            self.line, self._stamp = line, stamp
            for record in self._split(payload):
                yield self._record(record, pool)

    def _kinds(self) -> Iterator[Record]:
        for line in chain.from_iterable(self.file.line_blocks()):
            self.line += 1
            if kind := tidy(line.decode(errors="surrogateescape")):
                yield self._from_fields({"kind": kind})

    def _table(self, records: Iterator[Placed]) -> Iterator[Record]:
        for line, fields in records:
            self.line = line
            yield self._from_fields(fields)

    def _split(self, payload: bytes) -> list[bytes] | list[Rejected]:
        try:
            # A recorded configuration may itself be beyond the limits of a message.
            may_be_one = not self._count or len(payload) > self._message_bytes
            if may_be_one and _RECORDED_CONFIGURATION.match(payload):
                self._decoder = Decoder(_for_an_export(self.file.limits))
            return self._decoder.split(payload)[0]
        except Rejected as error:
            return [error]

    def _record(self, record: bytes | Rejected, pool: str | None = None) -> Record:
        if not isinstance(record, bytes):
            return self._from_fields(self._unless_cut_off(record))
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
        """Make a record, and give it its number as an id if it has none.

        A bad record takes a number too, so that mending it moves no other record's id.
        """
        self._count += 1
        if isinstance(fields, Rejected):
            return fields
        if fields.get("id") is None:
            fields["id"] = f"{self._id_prefix}{self._count}"
        pool, at = fields.get("pool"), fields.get("at")
        self.at = self._stamp if at is None else at
        try:
            if pool is not None and not isinstance(pool, str | int):
                raise Rejected("malformed", f"`pool` must be text, not {quote(pool)}")
            if is_control(fields):
                if self._reconfigure and fields["command"] == "start":
                    # These may name code that is not to be trusted, and nobody will use them.
                    fields.update(definition={}, copies=[], evidence=[])
                record: Arrival | Control = self._decoder.to_control(fields, self._load)
                if isinstance(record, Start):
                    self._decoder = Decoder(_for_an_export(self.file.limits))
            else:
                if at is not None:
                    del fields["at"]  # The decoder is quicker with no field to spare.
                record = self._decoder.to_arrival(fields, self.keeps_zeros)
        except Rejected as error:
            if is_control(fields) and fields.get("source") == "config":
                if self._reconfigure:
                    # Whoever asked leaves out such records, so any of them can stand in for it.
                    name = None if pool is None else str(pool)
                    return SetClock(id="unused", source="config", pool=name)
                # To go on would decide the rest under another configuration than the recorded one.
                raise Failure(f"{self.place()}: the recorded configuration: {error}") from None
            return error
        if pool is not None:
            force_setattr(record, "pool", str(pool))
        return record
