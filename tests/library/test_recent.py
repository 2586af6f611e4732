"""The remembered ids, against a plain list."""

import random

import msgspec
import pytest

from allocator.engine.recent_ids import RecentIds


@pytest.mark.parametrize("seed", range(20))
def test_ids_keep_their_seq_through_leaps_resizes_and_copies(seed):
    rng = random.Random(seed)
    capacity, seq, kept = 5, rng.choice([0, 10**12]), []
    recent = RecentIds(capacity)
    for count in range(200):
        seq += rng.choice([1, 1, 1, 1, 1000])
        entry = f"id-{count}", seq, rng.getrandbits(32), rng.sample(range(9), rng.randint(0, 3))
        recent.add(*entry)
        kept = [*kept, entry][-capacity:]
        if rng.random() < 0.1:
            recent.resize(capacity := rng.randint(1, 12))
            kept = kept[-capacity:]
        if rng.random() < 0.1:
            saved, recent = msgspec.msgpack.encode(recent.dump()), RecentIds(capacity)
            recent.load(*msgspec.msgpack.decode(saved))
        ids = [id for n in range(count + 1) if recent.find(id := f"id-{n}") is not None]
        assert kept == [
            (id, recent.seq_of(id), recent.fingerprint(recent.find(id)), recent.winners(id))
            for id in ids
        ]
        assert recent.oldest_seq() == kept[0][1]
