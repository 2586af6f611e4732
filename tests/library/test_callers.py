"""What programs really do with the library: subclasses, NumPy's types and their own settings."""

import copy
import decimal
import enum
import pickle
import threading
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from msgspec.structs import force_setattr

import allocator
from allocator import Budget, Coverage, Custom, Linear, Pool, Rejected, Uniform, select

COPIES = [copy.copy, copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))]


class Labelled(Pool):
    def __init__(self, label):
        super().__init__({"a": Budget(3)})
        self.label = label


class Slotted(Labelled):
    __slots__ = ("label",)


class Locked(Labelled):
    def __getstate__(self):
        return {key: value for key, value in vars(self).items() if key != "lock"}

    def __setstate__(self, state):
        vars(self).update(state, lock=threading.Lock())


@pytest.mark.parametrize("copied", COPIES)
@pytest.mark.parametrize("kind", [Labelled, Slotted, Locked])
def test_a_subclass_of_pool_keeps_its_attributes(kind, copied):
    pool = kind("east")
    pool.allocate({"a": 2})
    other = copied(pool)
    assert (type(other), other.label) == (kind, "east")
    assert [each.allocate({"a": 2}).gain for each in (other, pool)] == [1, 1]


class InCents(Budget, frozen=True):
    def __post_init__(self):
        force_setattr(self, "budget", self.budget / 100)
        super().__post_init__()


class WithNote(Budget, frozen=True):
    note: str = ""


def test_a_subclass_of_a_valuation_is_constructed_once():
    pool = Pool({"a": InCents(300)}, default=InCents(200))
    pool.set_user("a", InCents(300, concurrency=4))
    pool.set_user("b", InCents(500))
    assert [pool.allocate({user: 9}).gain for user in "abc"] == [3, 5, 2]
    assert [view.spec.budget for view in Pool.load(pool.save()).users()] == [3, 5, 2]
    assert pool.user("a").spec.budget == 3


def test_save_refuses_a_valuation_that_load_could_not_make():
    pool = Pool({"a": WithNote(3, "ours")})
    with pytest.raises(ValueError, match="WithNote"):
        pool.save()
    assert pickle.loads(pickle.dumps(pool)).user("a").spec.note == "ours"


def test_a_name_that_is_not_text_comes_back_as_it_was():
    pool = pickle.loads(pickle.dumps(Pool({"a": Linear()}, name=5, history=1)))
    results = pool.allocate({"a": 1}), pool.certificate(), pool.witness(), pool.new_epoch()
    assert [each.pool for each in results] == [5] * 4


class Name(str, enum.Enum):  # noqa: UP042
    ANN = "ann"


@pytest.mark.parametrize("text", [np.str_("ann"), Name.ANN], ids=repr)
def test_any_kind_of_string_can_be_saved(text):
    users = {text: Coverage({text: 2}, concurrency=3), "bob": Linear()}
    pool = Pool(users, name=text, catalog={text: {text: {text: 1}}})
    pool.allocate(kind=text, id=text, meta={text: [text]})
    pool.release(text, text)
    pool.adjust(text, capacity=5)
    pool.retire_user(text)
    pool.allocate_many([[1], [2]], users=np.array(["bob"]), ids=np.array(["x", "y"]))
    for other in Pool.load(pool.save()), pickle.loads(pickle.dumps(pool)):
        again = other.allocate(kind="ann", id="ann", meta={"ann": ["ann"]})
        assert (again.seq, again.pool, again.user, again.gain) == (1, "ann", "ann", 2)


@dataclass
class Capped:
    most: float

    def __call__(self, held):
        return min(self.most, sum(held))


def test_an_instance_of_a_dataclass_is_saved_by_its_name():
    code = Capped(3)
    pool = Pool({"a": Custom(code), "b": Custom(code, weight=2)})
    pool.allocate({"a": 2})
    assert Pool.load(pool.save(), factories=[code]).allocate({"a": 2}).gain == 1
    pool.set_user("b", Custom(Capped(4)))
    with pytest.raises(ValueError, match="both named"):
        pool.save()


def test_a_masked_entry_is_no_offer():
    rows = np.ma.array([[9, 1], [9, 9]], mask=[[True, False], [True, True]])
    for each in rows, list(rows):
        pool = Pool({"a": Linear(), "b": Linear()})
        assert [decision.user for decision in pool.allocate_many(each)] == ["b", None]
    assert select(rows, Uniform(1)).value == 1


@pytest.mark.parametrize(
    ("columns", "users", "winner"),
    [([0, 1], "ab", "b"), (["x", "y"], "ba", "a"), (["a", "b"], "a", "a"), (["b", "a"], "ab", "a")],
)
def test_users_picks_a_frames_columns_or_renames_them(columns, users, winner):
    frame, pool = pd.DataFrame([[1, 2]], columns=columns), Pool(default=Linear())
    assert pool.allocate_many(frame, users=list(users))[0].user == winner


def test_negative_offers_can_be_ignored_as_the_error_advises():
    with pytest.raises(Rejected, match='negative_offers = "ignore"'):
        Pool({"a": Linear()}).allocate({"a": -1})
    assert Pool({"a": Linear()}, negative_offers="ignore").allocate({"a": -1}).user is None


@pytest.mark.parametrize("three", [3.0, np.float32(3), np.int8(3), decimal.Decimal(3)], ids=repr)
def test_a_whole_number_is_a_capacity_in_any_type(three):
    pool = Pool({"a": Linear()})
    pool.adjust("a", capacity=three)
    assert pool.user("a").capacity == 3
    with pytest.raises(Rejected, match="capacity"):
        pool.adjust("a", capacity=3.5)


def test_a_top_up_ignores_the_callers_decimal_context():
    pool = Pool({"a": Budget(1_234_567.89)})
    with decimal.localcontext(prec=4, traps=[decimal.Inexact, decimal.FloatOperation]):
        pool.adjust("a", add_budget=1)
    assert pool.user("a").budget == 1_234_568.89


def test_a_pickle_of_a_public_value_names_no_module_that_could_move():
    pool = Pool({"a": Budget(1), "b": Coverage()}, winners=1)
    values = [pool.allocate({"a": 1}), pool.witness(), pool.users(), select([[1]], Uniform(1))]
    classes = [getattr(allocator, name) for name in allocator.__all__ if name[0].isupper()]
    classes.remove(Rejected)
    assert pickle.loads(pickled := pickle.dumps([values, classes])) == [values, classes]
    assert b"allocator." not in pickled
