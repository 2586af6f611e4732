"""Each target takes any bytes, and fails only where the program would crash or lose its state."""

import contextlib
import json
import logging
import tempfile
from pathlib import Path

import msgspec

from adapters.cli.log_source import LogSource
from adapters.config.load import load_config
from adapters.daemon.journaled import JournaledEngine
from adapters.daemon.shown import shown_witness
from adapters.errors import Failure, UsageError
from adapters.files.decisions import read_decisions
from adapters.files.items import read_items
from adapters.files.layout import Layout
from adapters.files.text import TextFile
from adapters.journal.entries import decode_block
from adapters.replay.driver import Replay
from adapters.replay.listeners import Listener
from allocator import Budget, Coverage, Linear, Log, Reach, Rejected, TopK, Waterfilling
from allocator.engine import snapshot
from allocator.messages.decoding import Decoder, is_control
from allocator.messages.definition import Definition, EpochRule, Options
from allocator.messages.limits import Limits

_USERS = {
    "a": Budget(3, capacity=4),
    "b": TopK(2, concurrency=1),
    "c": Coverage({"t": 2}),
    "r": Reach(),
    "w": Waterfilling(2),
    "l": Linear(),
}
_DEFINITION = Definition(
    _USERS,
    {"k": {"a": 1.0, "c": {"t": 0.5}}},
    Options("paced", EpochRule(3), Log(), winners=2, limits=Limits(users=9, topics=5)),
)
_FOLDER = tempfile.TemporaryDirectory()
_POOL = '[pools.p]\ndefault = { valuation = "linear" }\nusers.c = { valuation = "coverage" }\n'


@contextlib.contextmanager
def quietly():
    logging.disable(logging.CRITICAL)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)


def _stored(engine):
    return msgspec.msgpack.encode((snapshot.dump(engine), engine.recent.dump()))


def messages(data):
    """Arrivals, batches and control messages, separated by 0x1e, and then a recovery."""
    state, decoder = JournaledEngine.begin("p", _DEFINITION, 0.0), Decoder(Limits())
    for payload in data.split(b"\x1e"):
        try:
            records = decoder.split(payload)[0]
        except Rejected as error:
            msgspec.json.encode([error.id, error.message])
            continue
        for record in records[:20]:
            before = _stored(state.engine)
            try:
                fields = decoder.fields(record)
                if is_control(fields):
                    state.command(decoder.to_control(fields))
                else:
                    state.arrive(decoder.to_arrival(fields), 0, 1 << 20)
            except Rejected as error:
                msgspec.json.encode([error.id, error.message])
                assert _stored(state.engine) == before, "a rejection left a trace"
    json.loads(msgspec.json.encode(shown_witness(state)))
    assert 0.0 <= shown_witness(state).certificate.ratio <= 1.0
    first, *later = state.uncommitted(at_least_one=True)
    recovered = JournaledEngine.resume("p", first)
    for block in later:
        recovered.redo(block, decode_block(block))
    assert recovered.engine.recent.dump() == state.engine.recent.dump()
    assert recovered.engine.restate("x") == state.engine.restate("x")
    assert shown_witness(recovered).digest == shown_witness(state).digest


def _write(name, content):
    path = Path(_FOLDER.name, name)
    path.write_bytes(content)
    return path


def logs(data):
    """The first byte picks the file's suffix."""
    suffix = [".csv", ".txt", ".jsonl", ".tsv", ""][data[0] % 5 if data else 0]
    config = load_config(_write("logs.toml", _POOL.encode()), environment={})
    source = LogSource(_write(f"log{suffix}", data[1:]))
    with contextlib.suppress(UsageError, Failure), source.open(config, "") as router:
        Replay(config, router, Listener()).run()


def tables(data):
    """The same bytes as a roster, a catalog, items to select from, and decisions to verify."""
    table = _write("table.csv", data)
    for section in 'roster = { file = "table.csv" }', 'catalog = { file = "table.csv" }':
        with contextlib.suppress(UsageError):
            load_config(_write("tables.toml", (_POOL + section).encode()), environment={})
    with contextlib.suppress(UsageError), TextFile(table, Limits()) as file:
        read_items(file, None, Layout())
    with contextlib.suppress(UsageError, Failure), TextFile(table, Limits()) as file:
        list(read_decisions(file))


TARGETS = {each.__name__: each for each in (messages, logs, tables)}
_MESSAGES = [
    b'{"id":"1","offers":{"a":1.5,"b":"2","c":{"t":0.5,"u":1}},"meta":{"x":[1,null]},"winners":1}',
    b'[{"id":2,"kind":"k","offers":{"a":0}},{"id":3.0,"offers":{"r":{"t":1},"w":4e-3,"new":1}}]',
    b'{"id":"c1","command":"set_user","user":"z","spec":{"valuation":"budget","budget":2}}',
    b'{"id":"c2","command":"set_offers","kind":"k","offers":{"b":1},"merge":true}',
    b'{"id":"c3","command":"adjust","user":"a","add_budget":0.5,"capacity":2}',
    b'{"id":"c4","command":"release","arrival":"1","user":"b"}\n{"id":4,"kind":"k"}',
    b'{"id":"c5","command":"retire_user","user":"a"}',
    b'{"id":"c6","command":"resume_user","user":"a"}\n{"id":"c7","command":"new_epoch"}',
]
SEEDS = {
    "messages": [*_MESSAGES, b"\x1e".join(_MESSAGES), b"\x1e".join(_MESSAGES[::-1])],
    "logs": [
        b'\0id,a,b,kind\n1,0.5,,\n2,1e3,"1,5",k\nTotal,3,4,\n',
        b"\0id,user,offer,topic,pool\n1,c,0.5,t,p\n1,a,2,,\n2,a,25%,,\n",
        b"\0Report\n\nid;a;b\nx;1,5;2.000,25\n",
        b"\1shoes\nhats\n",
        b"\2" + b"\n".join(_MESSAGES),
        b'\4[{"id":1,"offers":{"a":1}},\n{"offers":{"a":2}}]',
        b'\4allocator/p/arrivals {"id":1,\n"offers":{"a":1}}\nallocator/status online\n',
    ],
    "tables": [
        b"user,valuation,budget,k,capacity\na,budget,1.5,,2\nb,top k,,2,\n",
        b"kind;user;offer;topic\nk;a;1,5;\nk;c;2;t\n",
        b"id,x,y\n1,0.5,\n2,3,4\n",
        b"id,pool,epoch,seq,user,gain,runner_up,runner_up_gain,discriminant,meta,place,reason\n"
        b'1,p,1,1,a,2,c,1,2,"{}",1,\n1,p,1,1,b,1.5,c,1,2,"{}",2,\n',
    ],
}
# Pieces that a mutation of single bytes would take long to find.
WORDS = [
    *(rb"\u001f", rb"\ud83d", rb"\u0000", rb"\u0301", b"NaN", b"1e999", b"-1", b"1e-320", b"null"),
    *(b"9" * 400, b"[[[[", b"{}", b"true", b'"', b"\xff", b"\xef\xbb\xbf", b"\r", b"\n", b"\0"),
    *("\u0663".encode(), "\u00b2".encode(), "\u2212".encode(), b",", b";", b"\t", b"NA", b"id"),
]
