"""The fuzzer's targets on what it has found, and on seeded mutations."""

import random
from pathlib import Path

import pytest

from tests.fuzz.targets import SEEDS, TARGETS, WORDS, quietly

CASES = sorted(Path(__file__).with_name("cases").iterdir())


def mutated(data, rng):
    for _ in range(rng.randint(1, 3)):
        at, other = rng.randrange(len(data) + 1), rng.randrange(len(data) + 1)
        piece = rng.choice([rng.choice(WORDS), rng.randbytes(1), data[other : other + 12], b""])
        data = data[:at] + piece + data[at + rng.choice([0, 0, 1, 3]) :]
    return data


@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.system
def test_seeded_mutations(name):
    rng = random.Random(name)
    with quietly():
        for _ in range(600):
            data = mutated(rng.choice(SEEDS[name]), rng)
            try:
                TARGETS[name](data)
            except Exception as error:
                error.add_note(repr(data))
                raise


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_kept_cases(case):
    with quietly():
        TARGETS[case.name.partition("-")[0]](case.read_bytes())
