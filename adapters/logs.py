"""Logs on standard error: lines for people, or JSON for collectors."""

import json
import logging
import sys
import time
from datetime import UTC, datetime

from adapters.errors import Failure, UsageError

_BURST = 10
_PERIOD_SECONDS = 10.0


class _Text(logging.Formatter):
    """Formats a record as a line for people, with or without its time."""

    def __init__(self, timed: bool) -> None:
        super().__init__()
        self._timed = timed

    def formatMessage(self, record: logging.LogRecord) -> str:
        level, message = record.levelname.lower(), printable(record.message)
        if self._timed:
            return f"{self.formatTime(record, '%Y-%m-%d %H:%M:%S')} {level:<7} {message}"
        return f"{level}: {message}"


class _Json(logging.Formatter):
    """Formats a record as one line of JSON."""

    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        return json.dumps(entry)


class _StandardError:
    """Writes to whatever `sys.stderr` is now, as a progress bar replaces it to keep lines above."""

    def write(self, text: str) -> None:
        sys.stderr.write(text)
        sys.stderr.flush()


def printable(text: str) -> str:
    """Escape control characters, so that others' text cannot forge a line or steer the terminal."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def set_up(format: str = "plain", level: str = "warning") -> None:
    """Send logs to standard error as "plain" lines, as "text" with times, or as "json".

    `level` applies to this program's own logs. Libraries log only warnings and errors.
    """
    handler = logging.StreamHandler(_StandardError())
    handler.setFormatter(_Json() if format == "json" else _Text(timed=format == "text"))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("adapters").setLevel(level.upper())
    logging.captureWarnings(format == "json")


class Throttled:
    """Warnings that input can cause without end: a few each period, and a count of the rest."""

    def __init__(self, log: logging.Logger) -> None:
        self._log = log
        self._period_ends = 0.0
        self._count = 0

    def warn(self, message: str) -> None:
        """Log a warning, or only count it if this period has had its share."""
        self.flush()
        self._count += 1
        if self._count == 1:
            self._period_ends = time.monotonic() + _PERIOD_SECONDS
        if self._count <= _BURST:
            self._log.warning("%s", message)

    def flush(self) -> None:
        """If the period is over, say how many warnings were left out of it."""
        if self._count and time.monotonic() >= self._period_ends:
            if self._count > _BURST:
                self._log.warning("%d more warnings like those were left out", self._count - _BURST)
            self._count = 0


def report(error: UsageError | Failure) -> int:
    """Log an error that ends the program, and return its exit status."""
    logging.getLogger("adapters").error("%s", error)
    return 2 if isinstance(error, UsageError) else 1
