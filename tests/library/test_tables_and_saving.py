"""The library with catalogs, NumPy and pandas, and saved to bytes."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from allocator import (
    Bounds,
    Budget,
    Custom,
    Linear,
    Log,
    Pool,
    Rejected,
    Uniform,
    select,
)


def test_a_view_of_each_user_and_a_catalog():
    users = {"a": Budget(3), "b": Linear(concurrency=2)}
    pool = Pool(users, catalog={"shoes": {"a": 2, "b": 1.5}}, unknown_kinds="reject")
    assert [pool.allocate(kind="shoes").user for _ in range(3)] == ["a", "b", "b"]
    a, b = pool.users()
    assert (a.wins, a.welfare, a.remaining, b.remaining, b.open) == (1, 2, 1, None, 2)
    assert pool.user("b") == b
    with pytest.raises(Rejected, match="shoes"):
        pool.allocate(kind="shoe")
    assert isinstance(pool.certificate().bounds, Bounds)


def test_arrays_and_frames_decide_as_single_arrivals_do():
    amounts = np.random.default_rng(0).random((200, 3))
    amounts[amounts < 0.3] = np.nan
    users = {"a": Budget(20), "b": Log(), "c": Linear(capacity=30)}
    singly = Pool(users)
    rows = [{u: x for u, x in zip(users, row, strict=True) if x > 0} for row in amounts.tolist()]
    expected = [singly.allocate(row) for row in rows]
    frame = pd.DataFrame(amounts, columns=list(users))
    assert Pool(users).allocate_many(amounts) == expected
    assert Pool(users).allocate_many(frame[["c", "a", "b"]].astype("Float64")) == expected
    by_series = Pool(users)
    assert [by_series.allocate(row) for _, row in frame.iterrows()] == expected
    assert Pool(users).allocate_many(frame.rename(index="p{}".format))[7].id == "p7"
    with pytest.raises(ValueError, match="3"):
        Pool(users).allocate_many(amounts[:, :2])
    with pytest.raises(Rejected, match="row 1"):
        Pool(users).allocate_many([[1, 1, 1], [1, np.inf, 1]])


def test_decimals_and_numpy_numbers():
    meta = {"n": np.int64(3), "x": [np.float32(0.5)], "ok": np.True_}
    decision = Pool({"a": Budget(Decimal("1.5"))}).allocate({"a": Decimal("0.25")}, meta=meta)
    assert (decision.gain, decision.meta) == (0.25, {"n": 3, "x": [0.5], "ok": True})


def root(held):
    return sum(held) ** 0.5


def test_a_saved_pool_goes_on_as_the_original_does():
    users = {"a": Budget(9), "b": Custom(root), "c": Linear(concurrency=5)}
    pool = Pool(users, policy="paced", expected_arrivals=60, winners=2)
    amounts = np.random.default_rng(1).random((60, 3))
    pool.allocate_many(amounts[:30])
    data = pool.save()
    loaded = Pool.load(data, factories=[root])
    assert loaded.allocate_many(amounts[30:]) == pool.allocate_many(amounts[30:])
    assert loaded.tighten() == pool.tighten()
    for damaged, cause in (data, "factories"), (data[:-9], "cut off"), (b"", "not a saved pool"):
        with pytest.raises(ValueError, match=cause):
            Pool.load(damaged)


def test_select_from_an_initial_set_and_a_sparse_matrix():
    dense = np.random.default_rng(2).random((40, 40))
    dense[dense < 0.8] = 0
    expected = select(dense, Uniform(6)).selected
    assert select(scipy.sparse.csr_array(dense), Uniform(6)).selected == expected
    assert select(dense, Uniform(6), initial=expected[:2]).selected == expected
    assert select(dense, Uniform(6), initial=[39, 38]).selected[:2] == [39, 38]
