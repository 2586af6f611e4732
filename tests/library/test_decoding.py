import contextlib
import json

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from allocator import Linear, Reach, Rejected
from allocator.engine.certifying import certificate_of
from allocator.engine.engine import Engine
from allocator.messages.control import first_start
from allocator.messages.decoding import Decoder
from allocator.messages.definition import Definition, Options
from allocator.messages.digest import fingerprint
from allocator.messages.limits import Limits

decoder = Decoder(Limits())
seeded = settings(derandomize=True, deadline=None, max_examples=300, database=None)
ONE = b'{"id": "a", "offers": {"u": 1}}'


@pytest.mark.parametrize(
    ("payload", "count", "batch"),
    [
        (ONE, 1, False),
        (b"\xef\xbb\xbf" + ONE + b"\r\n", 1, False),
        (json.dumps(json.loads(ONE), indent=2).encode(), 1, False),
        (b"[" + ONE + b"]", 1, True),
        (b"[]", 0, True),
        (ONE + b"\r\n\r\n" + ONE, 2, True),
        (b"{broken\n" + ONE, 2, True),
        (b'{\n"id": "a",\n"offers": {', 1, False),
    ],
)
def test_single_and_batched_messages(payload, count, batch):
    records, is_batch = decoder.split(payload)
    assert (len(records), is_batch) == (count, batch)


def test_an_element_that_is_not_json_does_not_stop_the_rest_of_an_array():
    records, _ = decoder.split(b'[%s, {"id": "x,]", "offers": {"u": NaN}}, %s]' % (ONE, ONE))
    assert [decoder.arrival(record).id for record in records[::2]] == ["a", "a"]
    with pytest.raises(Rejected) as caught:
        decoder.arrival(records[1])
    assert (caught.value.reason, caught.value.id) == ("invalid_offer", "x,]")


@pytest.mark.parametrize(
    ("record", "reason", "id"),
    [
        (b"", "malformed", None),
        (b"\xff\xfe", "malformed", None),
        (b'{"id": "\xff", "offers": {}}', "malformed", None),
        (b'{"id": "\\ud800", "offers": {}}', "malformed", None),
        (ONE[:-3], "malformed", None),
        (b"42", "malformed", None),
        (b'{"offers": {}}', "malformed", None),
        (b'{"id": true, "offers": {}}', "malformed", None),
        (b'{"id": 1.5, "offers": {}}', "malformed", None),
        (b'{"id": "", "offers": {"u": 1}}', "malformed", None),
        (b'{"id": "a", "offer": {"u": 1}}', "malformed", "a"),
        (b'{"id": "a", "offers": [1]}', "malformed", "a"),
        (b'{"id": "a", "offers": {"u": true}}', "invalid_offer", "a"),
        (b'{"id": "a", "offers": {"u": NaN}}', "invalid_offer", "a"),
        (b'{"id": "a", "offers": {"u": -Infinity}}', "invalid_offer", "a"),
        (b'{"id": "a", "offers": {"u": "nan"}}', "invalid_offer", "a"),
        (b'{"id": "a", "offers": {"u": "1_0"}}', "invalid_offer", "a"),
        (b'{"id": "a", "offers": {"u": "0,5"}}', "invalid_offer", "a"),
        (b'{"id": "a", "offers": {"u": 1e999}}', "invalid_offer", "a"),
        (b'{"id": "a", "offers": {"u": {"t": {"deeper": 1}}}}', "invalid_offer", "a"),
        (b'{"id": "a", "offers": {"u": 1}, "meta": 1e999}', "malformed", "a"),
        (b'{"id": "%s", "offers": {"u": 1}}' % ("é" * 129).encode(), "too_large", None),
        (b'{"id": "a", "offers": {"%s": 0, "v": 1}}' % (b"x" * 257), "too_large", "a"),
        (b'{"id": "x", "offers": {"a": "1\\u001f"}}', "invalid_offer", "x"),
        (b'{"id": "x", "offers": {"a": "\\u001c1"}}', "invalid_offer", "x"),
        (b'{"id": "x", "offers": {"a": %s}}' % (b"9" * 5000), "malformed", "x"),
        (b'{"id": "x", "offers": {"a\\ud83d": 1}}', "malformed", "x"),
        (b'{"offers": {"\xff": 1}, "id": "x"}', "malformed", "x"),
        (b'{"id": 1e300, "offers": {}}', "malformed", None),
        (
            b'{"id": "a", "offers": {"u": 1}, "meta": %s}' % (b"[" * 32 + b"]" * 32),
            "too_large",
            "a",
        ),
        (b'{"id": "a", "offers": {"u": 1}, "x": %s}' % (b"[" * 32 + b"]" * 32), "too_large", "a"),
        (b'{"id": "a", "meta": ' + b"[" * 200_000, "too_large", None),
    ],
    ids=lambda value: repr(value)[:50],
)
def test_a_bad_record_is_rejected_with_its_reason(record, reason, id):
    with pytest.raises(Rejected) as caught:
        decoder.arrival(record)
    assert (caught.value.reason, caught.value.id) == (reason, id)
    assert len(caught.value.message) < 250


@pytest.mark.parametrize(
    "broken", [b'"\xff"', b'"a\\x"', b'"a\nb"', b"tru", b"01", b"[" * 5000 + b"]" * 5000, b"{1: 2}"]
)
def test_no_broken_element_stops_the_rest_and_each_is_rejected_by_its_id(broken):
    bad = b'{"id": "x", "offers": {"u": 1}, "meta": %s}' % broken
    records, _ = decoder.split(b"[%s,%s,\n%s]" % (ONE, bad, ONE))
    assert [decoder.arrival(record).id for record in records[::2]] == ["a", "a"]
    with pytest.raises(Rejected) as caught:
        decoder.arrival(records[1])
    assert caught.value.id == "x"


def test_an_emoji_cut_in_half_in_meta_is_repaired():
    cut = rb'{"id": "x", "offers": {"u": 1}, "meta": ["\ud83d", "\ud83d\ude00", "\\ud83d"]}'
    records, _ = decoder.split(b"[%s,%s]" % (ONE, cut))
    assert [decoder.arrival(each).meta for each in records] == [None, ["\ufffd", "😀", r"\ud83d"]]


@pytest.mark.parametrize("payload", [b'{"id": 17.0, "offers": {}}', b'{"id": 17, "offers": {}}\0'])
def test_what_pandas_and_c_firmware_send_is_accepted(payload):
    assert [decoder.arrival(record).id for record in decoder.split(payload)[0]] == ["17"]


def test_of_a_repeated_key_the_last_counts():
    assert decoder.arrival(b'{"id":1,"offers":{"a":5,"b":2,"a":1}}').offers == {"a": 1, "b": 2}


def test_limits_are_inclusive_and_configurable():
    meta = b"[" * 31 + b"]" * 31
    record = b'{"id": "%s", "offers": {"u": 1e100}, "meta": %s}' % (b"x" * 256, meta)
    assert decoder.arrival(record).offers == {"u": 1e100}
    strict = Decoder(Limits(message_bytes=80, offer=0.5, batch_arrivals=1))
    for refuse, payload, words in [
        (strict.split, b" " * 81, "message_bytes"),
        (strict.split, b"[1,2]", "batch_arrivals"),
        (strict.arrival, ONE, "limits.offer"),
    ]:
        with pytest.raises(Rejected, match=words):
            refuse(payload)


def test_spellings_of_one_arrival_are_the_same_content():
    spellings = [
        b'{"id": "7", "offers": {"a": 1.0, "b": 0.5}}',
        b'{"offers": {"b": "0.5", "c": null, "a": 1, "d": 0}, "id": 7, "sent": 12, "meta": null}',
    ]
    arrivals = [decoder.arrival(spelling) for spelling in spellings]
    assert len({(arrival.id, fingerprint(arrival)) for arrival in arrivals}) == 1


@pytest.mark.parametrize(
    ("fields", "reason", "words"),
    [
        ({"command": "set_usr"}, "malformed", "did you mean 'set_user'"),
        (
            {"command": "start", "source": "config", "definition": {}},
            "malformed",
            "unknown command",
        ),
        ({"command": "set_user", "user": "a"}, "malformed", "spec: is required"),
        (
            {"command": "set_user", "user": "a", "spec": {"valuation": "budget", "budgit": 1}},
            "malformed",
            "spec.budgit: unknown key; did you mean 'budget'",
        ),
        (
            {
                "command": "set_user",
                "user": "a",
                "source": "config",
                "spec": {"valuation": "custom", "factory": "builtins:max"},
            },
            "forbidden",
            "custom",
        ),
    ],
)
def test_a_bad_control_message(fields, reason, words):
    with pytest.raises(Rejected, match=words) as caught:
        decoder.to_control({"id": "c", **fields})
    assert (caught.value.reason, caught.value.id) == (reason, "c")


@pytest.mark.parametrize(("name", "reason"), [("", "malformed"), ("x" * 257, "too_large")])
def test_no_user_is_admitted_under_a_bad_name(name, reason):
    engine = Engine("p", first_start(Definition(options=Options(default=Linear()))))
    with pytest.raises(Rejected) as caught:
        engine.arrive(decoder.arrival(json.dumps({"id": "a", "offers": {name: 1}}).encode()))
    assert (caught.value.reason, engine.roster.users) == (reason, {})


scalars = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5)
names = st.sampled_from(["u", "v", "t", "valuation", "budget", "k", "weight", "topics", ""])
words = st.sampled_from(["linear", "budget", "top_k", "reach", "custom", "u", "0.5"])
values = st.recursive(
    scalars | words | st.floats(0, 1),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(names, inner, max_size=3),
    max_leaves=8,
)
commands = st.sampled_from(["set_user", "retire_user", "set_offers", "new_epoch", "start"])
objects = st.fixed_dictionaries(
    {"id": st.just("a") | values, "offers": st.dictionaries(names, values, max_size=2) | values},
    optional={
        **dict.fromkeys(["kind", "meta", "user", "spec"], values),
        "command": commands | values,
    },
)


def fresh_engine():
    definition = Definition({"u": Linear()}, options=Options(default=Reach()))
    return Engine("p", first_start(definition))


@seeded
@given(objects, st.integers(0, 200), st.binary(max_size=2))
def test_any_bytes_are_decided_or_rejected(fields, position, damage):
    payload = json.dumps(fields).encode()
    engine = fresh_engine()
    with contextlib.suppress(Rejected):
        for record in decoder.split(payload[:position] + damage + payload[position:])[0]:
            engine.arrive(decoder.arrival(record))
    with contextlib.suppress(Rejected):
        engine.control(decoder.to_control(decoder.fields(payload)))
    assert 0.5 <= certificate_of(engine.epoch).ratio <= 1


@seeded
@given(objects)
def test_an_accepted_arrival_is_its_own_duplicate_after_storage(fields):
    engine = fresh_engine()
    try:
        arrival = decoder.arrival(json.dumps(fields).encode())
        engine.arrive(arrival)
    except Rejected:
        assert engine.epoch.seq == 0
    else:
        assert engine.arrive(decoder.arrival(msgspec.json.encode(arrival))).seq == 1
        assert engine.epoch.seq == 1
