import os

import pytest

from allocator.certificate import descent

EFFORT = int(os.environ.get("ALLOCATOR_EFFORT", "1"))


@pytest.fixture
def seeds():
    """The seeds of a test that usually runs so many. `ALLOCATOR_EFFORT=50` runs 50 times more."""
    return lambda count: range(count * EFFORT)


@pytest.fixture(autouse=True)
def _short_solves(monkeypatch):
    """Any prices are sound, and these tests do not need good ones."""
    monkeypatch.setattr(descent, "_MOST_ROUNDS", 6)
