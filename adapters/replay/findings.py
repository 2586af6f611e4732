"""What a replay notices about its log: how much it held, and each sign that it was misread."""

import sys
from collections import Counter
from collections.abc import Collection, Iterable, Reversible
from itertools import islice

from adapters.files.log import LogReader
from adapters.files.numbers import is_missing
from adapters.files.spelling import Spellings, differ_in_case
from adapters.logs import printable
from adapters.wording import ON_OVERRUNS
from allocator.errors import quote, suggest
from allocator.messages.arrivals import Arrival

_MOST_LISTED = 3
# Of a stream that goes on, a few arrivals with no offer say nothing.
_FEWEST_TO_JUDGE = 20
_ON_UNKNOWN_KINDS = 'with unknown_kinds = "reject", each is an error'
_MOST_KINDS, _MOST_USERS = 1000, 1_000_000


class Findings:
    """Collects signs that a log was misread during a replay, and warns of them at its end."""

    def __init__(self, reader: LogReader, declared: Collection[str], is_quiet: bool) -> None:
        """With `is_quiet` only warnings are printed, as standard error carries a JSON result."""
        self._is_quiet = is_quiet
        # False where the kinds are not in the configuration, but may be in a running daemon.
        self.knows_the_kinds = True
        self._reader, self._file = reader, reader.file
        self._declared, self._spellings = declared, Spellings(declared)
        self._users: set[str] = set()
        self._newcomers: dict[str, None] = {}
        self._twins: dict[str, int] = {}
        # For each kind that a catalog lacks, its count, its first line and that catalog.
        self._kinds: Counter[str] = Counter()
        self._first_uses: dict[str, tuple[int, Collection[str]]] = {}
        self._repeats = 0
        self._first_repeat = 0, ""

    def had_offers(self, users: Iterable[str]) -> None:
        """Note users who were offered something, to count them in the report."""
        if len(self._users) < _MOST_USERS:
            self._users.update(users)

    def joined(self, users: Reversible[str], count: int) -> None:
        """Note that the last `count` of a pool's users have just been admitted by its default."""
        for user in reversed(list(islice(reversed(users), count))):
            if user not in self._declared and len(self._newcomers) < _MOST_USERS:
                self._newcomers[user] = None
                if self._reader.is_table and is_missing(user):
                    problem = f"{quote(user)} is read as a user, but looks like a missing value"
                    self._file.doubt(self._reader.line, f"{problem}; mend the row, or declare it")
            self._check_spelling(user)

    def rejected(self, arrival: Arrival, reason: str, catalog: Collection[str]) -> None:
        """Note a misread that may lie behind a rejection.

        `send` does not stop for a rejection, but must for the misread that caused it.
        """
        if reason == "conflict":
            self.repeated(arrival.id)
        elif reason == "unknown_user":
            for user in arrival.offers or ():
                self._check_spelling(user)
        elif reason == "unknown_kind":
            self.lacked_kind(arrival.kind or "", catalog)

    def lacked_kind(self, kind: str, catalog: Collection[str]) -> None:
        """Note an arrival whose kind is not in its pool's catalog."""
        if kind not in self._kinds and len(self._kinds) >= _MOST_KINDS:
            kind = next(iter(self._kinds))
        self._kinds[kind] += 1
        self._first_uses.setdefault(kind, (self._reader.line, catalog))

    def repeated(self, id: str) -> None:
        """Note an id that came again, if the log is a table.

        A message may be delivered twice, but nobody writes a row twice for that reason.
        """
        if self._reader.is_table:
            self._first_repeat = self._first_repeat if self._repeats else (self._reader.line, id)
            self._repeats += 1

    def overran(self, pool: str, epochs: list[int]) -> None:
        """Warn if some of a pool's epochs had more arrivals than their pacing was for."""
        if epochs:
            which = f"epoch {epochs[0]}" + (f" and {len(epochs) - 1:,} more" if epochs[1:] else "")
            problem = f"{which} of pool {quote(pool)} had more arrivals than were expected"
            self._file.warn(0, f"{problem}, and nothing was saved for those. {ON_OVERRUNS}")

    def report(self, arrivals: int, decisions: int, with_offers: int, is_whole: bool) -> None:
        """Warn of all that was noted, and say how the log was read. It may not be whole yet."""
        for user, line in self._twins.items():
            problem = f"the users {differ_in_case(user, self._spellings.usual(user))}"
            self._file.doubt(line, f"{problem}; --ignore-case makes them one, or declare both")
        if self._repeats:
            line, id = self._first_repeat
            more = f", as do {self._repeats - 1:,} more" if self._repeats > 1 else ""
            self._file.doubt(
                line,
                f"the row repeats the id {quote(id)} and gets no decision{more}; give "
                "each copy its own id, or number the rows with --columns id=. If each row is one "
                "offer, add --columns user=HEADING,offer=HEADING",
            )
        if self._kinds:
            self._report_kinds(arrivals)
        may_have_offers = with_offers or (self._kinds and not self.knows_the_kinds)
        if not may_have_offers and decisions >= (1 if is_whole else _FEWEST_TO_JUDGE):
            advice = "name the columns with --columns" if self._reader.is_table else "check names"
            advice = "check the catalog" if self._kinds else advice
            self._file.doubt(0, f"no arrival had an offer, so the result says nothing; {advice}")
        new = list(map(quote, islice(self._newcomers, _MOST_LISTED)))
        if len(self._newcomers) > _MOST_LISTED:
            new.append("...")
        users = counted(len(self._users), "user")
        if new and self._declared:
            users += f" ({len(self._newcomers):,} not declared: {', '.join(new)})"
        users += "" if is_whole else " so far"
        if not self._is_quiet:
            counts = f"{counted(arrivals, 'arrival')}, {users}"
            say_understood(self._file.name, self._reader.description, counts)

    def _check_spelling(self, user: str) -> None:
        if self._spellings.usual(user) != user and len(self._twins) < _MOST_LISTED:
            self._twins.setdefault(user, self._reader.line)

    def _report_kinds(self, arrivals: int) -> None:
        catalogs = {id(catalog): catalog for _, catalog in self._first_uses.values()}
        spellings = Spellings(kind for catalog in catalogs.values() for kind in catalog)
        usual = {kind: spellings.usual(kind) for kind in self._kinds}
        misspelt = [kind for kind in usual if usual[kind] in self._first_uses[kind][1]]
        listed = (misspelt or [kind for kind, _ in self._kinds.most_common()])[:_MOST_LISTED]
        line, catalog = self._first_uses[listed[0]]
        hint = suggest(listed[0], [usual[listed[0]]] if misspelt else catalog)
        examples = ", ".join(map(quote, listed))
        advice = "--ignore-case matches it" if misspelt else _ON_UNKNOWN_KINDS
        (self._file.doubt if misspelt else self._file.warn)(
            line,
            f"{self._kinds.total():,} of {arrivals:,} arrival(s) went to nobody because the "
            f"catalog lacks their kind, such as {examples}{hint or ';'} {advice}",
        )


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 user" and "1,200 users"."""
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"


def say_understood(name: str, description: str, counts: str) -> None:
    """Say how a file was read, on standard error so that it stays out of piped results."""
    print(printable(f"Read {name} as {description}: {counts}."), file=sys.stderr)
