"""A step is a value: proposals know nothing of each other, and only a current one commits."""

import inspect

import pytest

from adapters.config import schema
from allocator import Budget, Coverage, Custom, Linear, Pool, Rejected
from allocator.engine.certifying import certificate_of
from allocator.engine.engine import Engine
from allocator.errors import StaleProposal
from allocator.messages.arrivals import Arrival
from allocator.messages.control import (
    Adjust,
    NewEpoch,
    Release,
    RetireUser,
    SetUser,
    first_start,
)
from allocator.messages.definition import Definition, EpochRule, Options
from allocator.messages.limits import Limits
from allocator.policies import POLICIES
from allocator.saving import from_bytes


def engine_with(users=None, catalog=None, **options):
    users = users or {"ann": Budget(10), "bob": Budget(10, concurrency=5)}
    return Engine("p", first_start(Definition(users, catalog or {}, Options(**options))))


def spent(engine):
    return {
        name: each.winnings.gains.value() for name, each in engine.epoch.bidders.by_name.items()
    }


@pytest.mark.parametrize("policy", POLICIES)
def test_the_first_of_two_proposals_commits_what_it_said(policy):
    engine = engine_with(policy=policy, expected_arrivals=9, default=Linear())
    first = engine.propose(Arrival("a", {"ann": 3.0}))
    second = engine.propose(Arrival("b", {"bob": 7.0, "stranger": 1.0}))
    engine.admit(first), engine.admit(second)
    assert engine.commit(first).decided == (first,)
    assert (first.decision.user, first.decision.gain) == ("ann", 3.0)
    assert (spent(engine), list(engine.roster.users)) == ({"ann": 3.0}, ["ann", "bob"])


def test_proposals_for_one_kind_share_no_bids():
    engine = engine_with(catalog={"k": {"ann": 6.0, "bob": 5.0}}, winners=2)
    earlier = engine.propose(Arrival("a", kind="k", winners=1))
    engine.commit(earlier)
    one = engine.propose(Arrival("b", kind="k", winners=1))
    engine.propose(Arrival("c", kind="k", winners=2))
    engine.commit(one)
    assert spent(engine) == {"ann": 6.0, "bob": 5.0}
    assert [(bid.gain, bid.has_won) for bid in earlier.bids] == [(6.0, True), (5.0, False)]


def test_custom_code_is_given_only_the_offer_that_is_committed():
    given = []

    class Code:
        def gain(self, offer):
            return offer

        def add(self, offer):
            given.append(offer)

    engine = engine_with({"ann": Custom(Code)})
    engine.arrive(Arrival("first", {"ann": 1.0}))
    engine.arrive(Arrival("second", {"ann": 1.0}))
    one, other = (engine.propose(Arrival(id, {"ann": x})) for id, x in [("a", 3.0), ("b", 7.0)])
    given.clear()
    engine.admit(one), engine.admit(other), engine.commit(one)
    assert given == [3.0]


def test_proposing_leaves_the_arrival_as_it_was():
    arrival = Arrival("a", {"ann": 1.0}, winners=3)
    assert engine_with().propose(arrival).arrival.winners is None
    assert arrival.winners == 3


@pytest.mark.parametrize(
    "meanwhile",
    [
        lambda engine, proposal: engine.commit(proposal),
        lambda engine, _: engine.arrive(Arrival("other", {"ann": 9.0})),
        lambda engine, _: engine.control(NewEpoch(id="c")),
        lambda engine, _: engine.control(RetireUser("ann", id="c")),
        lambda engine, _: engine.control(Adjust("ann", budget=1.0, id="c")),
        lambda engine, _: engine.control(SetUser("new", Linear(), id="c")),
        lambda engine, _: engine.control(Release("held", id="c")),
    ],
)
def test_a_repeated_or_stale_commit_raises_and_changes_nothing(meanwhile):
    engine = engine_with()
    engine.arrive(Arrival("held", {"bob": 1.0}))
    proposal = engine.propose(Arrival("a", {"ann": 3.0}))
    meanwhile(engine, proposal)
    before = certificate_of(engine.epoch), len(engine.recent)
    for step in engine.admit, engine.commit:
        with pytest.raises(StaleProposal, match="'a'"):
            step(proposal)
    assert (certificate_of(engine.epoch), len(engine.recent)) == before


def test_a_proposal_is_stale_in_another_pool_and_in_an_epoch_that_was_reopened():
    engine = engine_with()
    proposal = engine.propose(Arrival("a", {"ann": 3.0}))
    with pytest.raises(StaleProposal):
        engine_with().commit(proposal)
    engine.control(SetUser("ann", Budget(1), id="edit", source="config"))
    with pytest.raises(StaleProposal):
        engine.commit(proposal)


def test_a_refused_or_repeated_input_leaves_a_proposal_current():
    engine, command = engine_with(), RetireUser("bob", id="c")
    answer = engine.control(command).change
    proposal = engine.propose(Arrival("a", {"ann": 3.0}))
    repeat = engine.control(command)
    assert (repeat.command, repeat.change) == (None, answer)
    with pytest.raises(Rejected):
        engine.control(RetireUser("nobody", id="d"))
    assert engine.commit(proposal).decided == (proposal,)


def test_an_outcome_holds_the_epoch_that_its_input_ended():
    engine = engine_with(epoch=EpochRule(arrivals=2))
    first = engine.epoch
    outcomes = [engine.commit(engine.propose(Arrival(id, {"ann": 1.0}))) for id in "abc"]
    assert [each.ended for each in outcomes] == [(), (first,), ()]
    second = engine.epoch
    assert engine.control(NewEpoch(id="c")).ended == (second,)


@pytest.mark.parametrize(
    ("limit", "offers", "reason"),
    [
        ({"users": 1}, {"a": {"t": 1.0}, "b": {"t": 1.0}}, "too_many_users"),
        ({"topics": 1}, {"a": {"t": 1.0, "u": 1.0}}, "too_many_topics"),
        ({"name_bytes": 3}, {"long": {"t": 1.0}}, "too_large"),
        ({"name_bytes": 3}, {"a": {"long": 1.0}}, "too_large"),
        ({"name_bytes": 2}, {"e\u0301": {"t": 1.0}}, "too_large"),
        ({"open_slots": 1}, {"a": {"t": 1.0}, "b": {"t": 1.0}}, "too_many_slots"),
    ],
)
def test_only_admit_checks_a_limit_so_a_recorded_arrival_passes(limit, offers, reason):
    options = Options(default=Coverage(concurrency=1), winners=2, limits=Limits(**limit))
    engine, recovering = (Engine("p", first_start(Definition(options=options))) for _ in range(2))
    proposal = engine.propose(Arrival("a", offers))
    with pytest.raises(Rejected) as caught:
        engine.admit(proposal)
    assert (caught.value.reason, caught.value.id, engine.roster.users) == (reason, "a", {})
    recovering.redo(proposal.arrival, proposal.decision)
    assert len(recovering.roster.users) == len(offers)


def test_a_recorded_command_is_applied_without_its_check():
    engine, command = engine_with(limits=Limits(users=2)), SetUser("new", Linear(), id="c")
    with pytest.raises(Rejected, match=r"limits\.users"):
        engine.control(command)
    assert engine.apply_command(command).change.message == "'new' joins at once"


def test_the_library_and_the_configuration_take_each_option():
    keys = set(Options.__struct_fields__) - {"limits"}
    assert keys <= set(schema.Pool.__struct_fields__)
    assert "limits" not in schema.Pool.__struct_fields__
    parameters = inspect.signature(Pool).parameters
    assert set(parameters) == keys | {"users", "name", "history", "catalog", "quotas"}
    defaults = {key: each.default for key, each in parameters.items()}
    assert from_bytes(Pool(**defaults).save(), ()) == from_bytes(Pool().save(), ())
    assert Pool({"a": Linear()}, negative_offers="ignore").allocate({"a": -1}).user is None


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"polcy": "paced"}, TypeError, "did you mean 'policy'"),
        ({"limits": Limits()}, TypeError, "unexpected keyword argument 'limits'"),
        ({"epoch": {"every": "daily"}}, ValueError, "epoch.every: expected a duration"),
        ({"policy": None}, ValueError, "must be one of balance, greedy"),
        ({"unknown_kinds": "drop"}, ValueError, "must be one of"),
        ({"winners": 0}, ValueError, "from 1 to 1,000"),
        ({"guarantee": 0.6}, ValueError, "from 0 to 0.5"),
        ({"default": "linear"}, TypeError, "expected a valuation"),
    ],
)
def test_a_bad_option_is_named(options, error, words):
    with pytest.raises(error, match=words):
        Pool(**options)
