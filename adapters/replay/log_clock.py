"""A pool's time in a replay, which it takes from its records."""

from collections.abc import Iterable
from datetime import datetime

from adapters.dates import read_time
from adapters.files.log import LogReader
from allocator.engine.boundaries import steps_until
from allocator.engine.engine import Engine
from allocator.errors import Rejected, quote
from allocator.messages.control import Control
from allocator.schedule import time_zone
from allocator.times import is_packed_date, moment_of

# A record that is out of order by less than this has not crossed into the clocks' repeated hour.
_DISORDER_MILLISECONDS = 60_000
# The years 1990 to 2050, as a date that has lost its format shows them.
_SPREADSHEET_DAYS = range(32_874, 54_789)


class _Tally:
    """How many records were of some kind, and the line of the first."""

    def __init__(self) -> None:
        self.count = self.line = 0

    def add(self, line: int) -> None:
        self.count, self.line = self.count + 1, self.line or line


class LogClock:
    """Turns each record's `at` into the commands that bring one pool to that time."""

    def __init__(self, engine: Engine, reader: LogReader) -> None:
        self._engine, self._reader = engine, reader
        self.has_times = False
        # Records that were earlier than the time so far, and those whose local time came twice.
        self._earlier, self._repeated = _Tally(), _Tally()

    def steps_for(self, at: object, id: str) -> Iterable[Control]:
        """The commands to carry out before a record with this time. Raises `Rejected`."""
        engine = self._engine
        if at == "":
            return ()
        try:
            moment = self._moment(at)
        except (ValueError, OverflowError) as error:
            raise Rejected("malformed", f"`at`: {error}", id) from None
        self.has_times = True
        if moment < engine.dispatch.now:
            self._earlier.add(self._reader.line)
        return steps_until(engine, moment)

    def report(self, has_unused_times: bool) -> None:
        """Warn of times that were missing, out of order or in doubt, or that nothing used."""
        engine, file, pool = self._engine, self._reader.file, quote(self._engine.pool)
        if not engine.dispatch.is_timed:
            if has_unused_times and engine.roster.options.epoch.every:
                file.warn(0, f"pool {pool} ignores `at`; with timed = true, it ends the epochs")
        elif not (self.has_times or engine.dispatch.now or self._reader.is_export):
            advice = "name their column, as in --columns at=created"
            advice = advice if self._reader.is_table else "give the records an `at`"
            problem = f"no time passes in pool {pool}, as the log has no times"
            if engine.roster.has_dates():
                problem += ", so for `from` and `until` it is 1970"
            file.warn(0, f"{problem}; {advice}")
        elif engine.roster.options.learn and engine.epoch.seq and not self.has_times:
            problem = f"pool {pool} has nothing to learn from, as the export has no arrival's time"
            file.warn(0, f"{problem}; a daemon records those with timed = true or learn = true")
        elif self._reader.is_table and engine.dispatch.now // 1000 in _SPREADSHEET_DAYS:
            problem = "the times are read as seconds, but could be a spreadsheet's count of days"
            file.warn(0, f"{problem}; if so, format their cells as dates")
        if self._earlier.count:
            problem = f"{self._earlier.count:,} record(s) are earlier than the time so far"
            file.warn(self._earlier.line, f"{problem}, and take that time; sort the log by `at`")
        if self._repeated.count:
            file.warn(
                self._repeated.line,
                f"{self._repeated.count:,} time(s) are ambiguous, as the clocks went back in that "
                "hour; each is read as the first unless the log is past that. An offset settles it",
            )

    def _moment(self, at: object) -> int:
        time = read_time(at, self._reader.layout.dates)
        if not isinstance(time, datetime):
            if not self.has_times and is_packed_date(time):
                advice = "write a date as in 2026-03-04"
                raise ValueError(f"{time:.0f} is ambiguous, as it could be seconds; {advice}")
            return moment_of(time)
        if time.tzinfo is not None:
            return moment_of(time.timestamp())
        zone = time_zone(self._engine.roster.options.epoch.timezone)
        first, second = (moment_of(time.replace(tzinfo=zone, fold=x).timestamp()) for x in (0, 1))
        if second <= first:
            return first
        self._repeated.add(self._reader.line)
        return second if self._engine.dispatch.now - first > _DISORDER_MILLISECONDS else first
