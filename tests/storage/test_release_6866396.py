"""The pickles that commit 6866396 made of its public values. They are never made again."""

import pickle
from pathlib import Path

from allocator import Budget, Coverage, Custom, Linear, Log, Pool, Power, Reach, TopK, Waterfilling


def test_its_pickles_load_as_todays_values():
    data = Path(__file__).with_name("values-6866396.pickle").read_bytes()
    valuations, decision, certificate, witness, selection = pickle.loads(data)
    assert valuations == [
        Linear(weight=2),
        Budget(3),
        Log(4),
        Power(0.5),
        TopK(5),
        Waterfilling(6),
        Coverage({"a": 7}),
        Reach({"b": 8}),
        Custom(max, curvature=1),
    ]
    pool = Pool({"a": valuations[1], "b": valuations[0]})
    assert pool.allocate({"a": 3, "b": 1}, meta={"x": 1}) == decision
    assert (certificate.ratio, certificate.binding) == (1, pool.certificate().binding)
    assert (witness.certificate, witness.digest) == (certificate, pool.witness().digest)
    assert (selection.selected, selection.bounds.half) == ([1], 0.5)
