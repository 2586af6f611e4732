import itertools
from datetime import datetime

import pytest

from allocator.schedule import Schedule


def boundaries(every, zone, start, hours):
    schedule, first = Schedule(every, zone), int(datetime.fromisoformat(start).timestamp())
    found = {}
    for now in range(first, first + hours * 3600 + 1, 600):
        boundary = schedule.latest_boundary(now)
        assert boundary <= now
        found[boundary] = None
    return list(found)


@pytest.mark.parametrize(
    ("every", "zone", "start", "lengths_in_hours"),
    [
        ("1d", "Europe/Berlin", "2025-03-29T00:00+01:00", [24, 23, 24]),
        ("1d", "Europe/Berlin", "2025-10-25T00:00+02:00", [24, 25, 24]),
        ("6h", "Europe/Berlin", "2025-10-26T00:00+02:00", [7, 6, 6]),
        ("2h", "Europe/Berlin", "2025-03-30T00:00+01:00", [2, 1, 2]),
        ("1h", "Europe/Berlin", "2025-10-26T01:00+02:00", [1, 1, 1, 1]),
        ("1h", "Asia/Kolkata", "2025-01-01T00:00+05:30", [1, 1]),
        # Here the clocks skip midnight itself.
        ("1d", "America/Santiago", "2025-09-06T00:00-04:00", [24, 23, 24]),
        ("1w", "UTC", "2025-01-06T00:00+00:00", [168]),
        ("1mo", "America/New_York", "2025-02-01T00:00-05:00", [28 * 24, 31 * 24 - 1]),
    ],
)
def test_boundaries_follow_the_local_calendar(every, zone, start, lengths_in_hours):
    found = boundaries(every, zone, start, sum(lengths_in_hours))
    assert found[0] == datetime.fromisoformat(start).timestamp()
    assert [(b - a) / 3600 for a, b in itertools.pairwise(found)] == lengths_in_hours
