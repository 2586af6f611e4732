"""`Pool.explain` gives each cause in the words and figures that a person would check by hand."""

import pytest

from allocator import Budget, Coverage, Linear, Log, Pool, Quota, Rejected, TopK, Waiting


def said(pool, *args, **keys):
    return {x.user: (x.outcome, x.why) for x in pool.explain(*args, **keys).offers}


def test_a_budget_that_is_nearly_spent():
    pool = Pool({"acme": Budget(100), "globex": Linear(), "spent": Budget(0)})
    pool.allocate({"acme": 99.6})
    before, offers = pool.save(), {"spent": 9, "acme": 2, "globex": 0.9}
    explanation = pool.explain(offers)
    assert [(x.user, x.offer, x.gain, x.score, x.outcome) for x in explanation.offers] == [
        ("globex", 0.9, 0.9, 0.9, "won"),
        ("acme", 2, 0.4, 0.4, "outbid"),
        ("spent", 9, 0, 0, "worthless"),
    ]
    assert explanation.offers[1].why == (
        "acme has 0.4 of its budget of 100 left, so it gains 0.4; globex won with a gain of 0.9."
    )
    assert pool.save() == before
    assert explanation.decision == pool.allocate(offers)


@pytest.mark.parametrize(
    ("valuation", "held", "offer", "words"),
    [
        (
            TopK(1),
            3,
            5,
            "is offered 5, and the least of the best 1 that it holds is 3, so it gains 2",
        ),
        (Log(), 1, 2, "is offered 2 on top of 1 held, so it gains 0.6931;"),
        (Linear(weight=2), 1, 3, "a gains 6 at a weight of 2;"),
        (Coverage(), {"x": 1}, {"x": 1, "y": 2}, "2 topics on top of 1 earlier win, so it gains 2"),
    ],
)
def test_why_a_gain_is_not_the_offer(valuation, held, offer, words):
    pool = Pool({"a": valuation})
    pool.allocate({"a": held})
    assert words in said(pool, {"a": offer})["a"][1]


def test_gains_that_differ_late_are_told_apart():
    why = said(Pool(default=Linear()), {"a": 0.3, "b": 0.3000001})["a"][1]
    assert why == "a gains 0.3; b won with a gain of 0.3000001."


@pytest.mark.parametrize(
    ("users", "ties", "winner", "words"),
    [
        ({"a": Linear(), "b": Linear()}, "first", "a", "by coming earlier in the order"),
        ({"a": Linear(), "b": Linear()}, "round_robin", "b", "by having gone longer without a win"),
        ({"a": Linear(), "b": Linear()}, "least_loaded", "b", "by a lighter load, 0 against 1"),
        ({"a": TopK(1), "b": Linear()}, "first", "b", "by a lower curvature, 0 against 1"),
    ],
)
def test_each_rule_for_ties(users, ties, winner, words):
    pool = Pool(users, ties=ties)
    pool.allocate({"a": 1})
    found = said(pool, {"a": 2 if isinstance(users["a"], TopK) else 1, "b": 1})
    assert [outcome for outcome, _ in found.values()] == ["won", "tied"]
    assert next(iter(found)) == winner
    assert all(words in why for _, why in found.values())


def test_each_limit_is_named_with_what_is_left():
    users = {"a": Linear(capacity=1), "b": Linear(concurrency=1), "c": Linear(), "d": Linear()}
    quotas = {"dollars": Quota(amount=1), "pair": Quota(amount=5, users=["c", "d"], charge="spend")}
    pool = Pool(users | {"e": Linear()}, quotas=quotas, winners=2)
    pool.allocate({"a": 1, "b": 1}, costs={"dollars": 0.45})
    found = said(pool, {"a": 1, "b": 1, "c": 3, "d": 2.5, "e": 9}, costs={"dollars": {"e": 0.2}})
    assert {
        user: why.partition(", but ")[2] for user, (x, why) in found.items() if x == "full"
    } == {
        "a": "has won 1 with a capacity of 1.",
        "b": "has 1 open with a concurrency of 1.",
        "d": "after the winners the quota 'pair' has 2 of 5 left, and a win would take 2.5.",
        "e": "the quota 'dollars' has 0.1 of 1 left, and a win would take 0.2.",
    }


def test_spread_and_balance():
    pool = Pool({"a": Budget(100)}, spread=True, expected_arrivals=100)
    assert said(pool, {"a": 4})["a"] == (
        "ahead",
        "a would gain 4, but a win would take the use of its budget to 4 of 100, "
        "and spread allows 3 by now.",
    )
    pool = Pool({"a": Budget(10), "b": Linear()}, policy="balance")
    pool.allocate({"a": 5})
    assert said(pool, {"a": 1, "b": 0.5})["a"] == (
        "outbid",
        "a gains 1 and scores 0.3935, as balance counts 39.3% of a gain with 5 of its budget of 10 "
        "left; b won with a gain of 0.5.",
    )


def test_paced_says_what_it_saves_and_when_its_guard_steps_in():
    pool = Pool({"a": Linear(capacity=10)}, policy="paced", expected_arrivals=1000)
    for _ in range(3):
        pool.allocate({"a": 10})
    [offer] = pool.explain({"a": 1}).offers
    assert (offer.outcome, pool.allocate({"a": 1}).reason) == ("saved", "saved")
    assert f"takes off {offer.gain - offer.score:.4g} with 7 left of its capacity" in offer.why

    pool = Pool({"a": Budget(100), "b": Linear()}, policy="paced", expected_arrivals=100_000)
    whys = []
    for _ in range(50):
        whys.append(said(pool, {"a": 1, "b": 0.05})["a"][1])
        pool.allocate({"a": 1, "b": 0.05})
    assert any("to keep its guarantee of 0.5" in why for why in whys)
    assert any("% of a gain with" in why and "b won" in why for why in whys)


def test_absent_users_the_line_and_time_that_has_not_passed():
    users = {"a": Linear(concurrency=1), "off": Linear(), "late": Linear(from_="2027-01-02")}
    pool = Pool(users, wait="1h", hold="10m")
    pool.retire_user("off")
    offers = {"a": 1, "off": 2, "late": 3}
    first, before = pool.allocate(offers, id="t1", at="2027-01-01T09:00"), pool.save()
    assert pool.explain(offers, id="t2").decision == Waiting("t2", "default")
    found = said(pool, offers)
    assert found["off"] == ("inactive", "off is paused, so the offer of 2 does not count.")
    assert "takes part only from 2027-01-02" in found["late"][1]
    assert pool.explain(offers, at="2027-01-01T09:10").decision.user == "a"
    assert pool.explain(offers, at="2027-01-02").decision.user == "late"
    assert (pool.explain(offers, id="t1").decision, pool.explain(offers, id="t1").offers) == (
        first,
        [],
    )
    assert pool.save() == before
    with pytest.raises(Rejected, match="no user 'nobody'"):
        pool.explain({"nobody": 1})
