"""Every format, saved in every way, reads as the same arrivals."""

import gzip
import json
import unicodedata

import pytest

from adapters import factories
from adapters.errors import UsageError
from adapters.files import text
from adapters.files.layout import Layout
from adapters.files.log import LogReader
from adapters.files.log_layout import Known
from adapters.files.numbers import Numbers
from adapters.files.text import TextFile
from allocator.errors import Rejected
from allocator.messages.limits import Limits

EXPECTED = [
    ("r1", {"René": 0.7, "Acme, Inc.": 1234.5}),
    ("café", {"René": 2.0}),
    ("r3", {"Acme, Inc.": 0.25}),
]
OBJECTS = [{"id": id, "offers": offers} for id, offers in EXPECTED]
LINES = [json.dumps(each, ensure_ascii=False) for each in OBJECTS]
WIDE = 'id,René,"Acme, Inc."\nr1,0.7,1234.5\ncafé,2,\nr3,0,0.25\n'
FORMATS = {
    "lines.jsonl": "\n".join(LINES) + "\n",
    "array.json": json.dumps(OBJECTS, ensure_ascii=False),
    "indented.json": json.dumps(OBJECTS, ensure_ascii=False, indent=2),
    "jq.json": "\n".join(json.dumps(each, ensure_ascii=False, indent=2) for each in OBJECTS),
    "batches.jsonl": f"{LINES[0]}\n\n[{LINES[1]},{LINES[2]}]",
    "capture.txt": (
        f"allocator/status online\nallocator/ads/arrivals {LINES[0]}\n"
        'allocator/ads/decisions {"id":"r1"}\nallocator/ads/decisions/arrivals {"id":"r1"}\n'
        f"allocator/ads/arrivals {LINES[1]}\n{LINES[2]}\n"
    ),
    "wide.csv": WIDE,
    "long.csv": (
        'id,user,offer\nr1,René,0.7\n,"Acme, Inc.",1234.5\ncafé,René,2\nr3,"Acme, Inc.",.25\n'
    ),
    "german.csv": "ID;René;Acme, Inc.\nr1;0,7;1.234,5\ncafé;2;\nr3;0;0,25\n",
    "tabs.txt": "id\tRené\tAcme, Inc.\nr1\t0.7\t1,234.50\ncafé\t2\t\nr3\t\t25%\n",
    "report.csv": (
        'Bids, March,,\n,,,\n, Id , RENÉ ,"acme, inc." ,\n'
        ',r1, $0.70 ,"1234.5",\n,,,,\n,café,2,,\n\n,r3,,0.25,\n'
    ),
    "notes.csv": f"```csv\n{WIDE}```\n".replace('Inc."', 'Inc.",Remarks').replace(".25", ".25,ok"),
    "excel.csv": "sep=;\nid;René;Acme, Inc.\nr1;0,7;1\u00a0234,5 €\ncafé;2\nr3;;0,25\n",
}
SAVINGS = {
    "plain": str.encode,
    "bom": lambda content: content.encode("utf-8-sig"),
    "utf-16": lambda content: content.encode("utf-16"),
    "utf-16 unmarked": lambda content: content.encode("utf-16-be"),
    "cp1252": lambda content: content.encode("cp1252"),
    "crlf": lambda content: content.replace("\n", "\r\n").encode(),
    "cr": lambda content: content.replace("\n", "\r").encode(),
    "decomposed": lambda content: unicodedata.normalize("NFD", content).encode(),
    "gzip": lambda content: gzip.compress(content.encode("utf-16")),
}


@pytest.fixture
def read(tmp_path):
    def read(name, content, encoding=None, decimal=None):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        with TextFile(path, Limits(), encoding) as file:
            known = Known({"René", "Acme, Inc.", "a"})
            reader = LogReader(file, known, factories.only(()), Layout(decimal=decimal))
            return [
                f"{reader.place().removeprefix(f'{tmp_path}/')}: {each}"
                if isinstance(each, Rejected)
                else (each.id, each.kind or each.offers)
                for each in reader
            ]

    return read


@pytest.mark.parametrize("chunk_bytes", [7, 1 << 16])
@pytest.mark.parametrize("saving", SAVINGS)
def test_every_format_however_saved(read, monkeypatch, saving, chunk_bytes):
    monkeypatch.setattr(text, "_CHUNK_BYTES", chunk_bytes)
    found = {name: read(name, SAVINGS[saving](content)) for name, content in FORMATS.items()}
    assert found == dict.fromkeys(FORMATS, EXPECTED)


def test_kinds_topics_and_missing_ids(read):
    assert read("q.txt", "shoes\n\n id, please \n[sic] a\n") == [
        ("1", "shoes"),
        ("2", "id, please"),
        ("3", "[sic] a"),
    ]
    assert read("k.csv", "kind\nred\u00a0shoes\n") == [("1", "red shoes")]
    assert read("t.csv", "id,user,offer,topic\n7,a,1,x\n7,a,2,y\n") == [
        ("7", {"a": {"x": 1, "y": 2}})
    ]
    assert read("n.csv", "a,b\n1,2\n") == [("1", {"a": 1, "b": 2})]
    assert read("n.jsonl", 'oops\n{"offers": {"a": 1}}\n')[1] == ("2", {"a": 1})
    assert read("empty.jsonl", "") == []


def test_other_code_pages_are_detected_or_declared(read):
    words = ["красные туфли для бега", "новая машина в городе", "погода на завтра утром"]
    content = "\n".join(words * 5).encode("cp1251")
    assert [kind for _, kind in read("q.txt", content)] == words * 5
    assert read("q.txt", "Łódź".encode("cp1250"), encoding="cp1250") == [("1", "Łódź")]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        (
            "a.csv",
            'id,a\n1,2\n2,"1,234"\n3,0.5\n',
            "a.csv, line 3: column 'a': '1,234' is ambiguous",
        ),
        ("a.csv", "id;a\n1;2\n2;1.234\n3;4\n", "a.csv, line 3: column 'a': '1.234' is ambiguous"),
        (
            "a.csv",
            "id,a\n1,2\n2,0,5\n3,4\n",
            "line 3: the row has a value in a column with no heading",
        ),
        ("a.csv", "id,a\n1,2\n2,tbd\n3,4\n", "line 3: column 'a': 'tbd' is not a number"),
        (
            "a.csv",
            "id,user,offer,topic\n0,a,1,\n1,a,1,\n2,a,1,\n1,a,1,news\n",
            "line 5: one row gives 'a' a topic, and another a plain number",
        ),
        ("a.csv", "id,a,b\n1,2,3\n2,3,4\n3,4", "line 4: the file is cut off in its last line"),
        ("a.csv", 'id,a\n1,2\n2,3\n"3,4\n4,5\n', "line 4: a quote opens here and never closes"),
        (
            "a.csv",
            "id,user,offer\n0,a,1\n1,a,1\n1,a,2\n2,a,1\n",
            "line 4: an earlier row makes another",
        ),
        (
            "a.csv",
            "id,a\né,1\n".encode() + b"\xff,2\n\xc3\xa9e,1\n",
            "line 3: the row is not valid text",
        ),
        (
            "a.jsonl",
            f"{LINES[0]}\n{LINES[1]}\n{LINES[2][:-9]}",
            "line 3: the file is cut off in its last",
        ),
        ("a.jsonl", f"{LINES[0]}\n{LINES[1][:-9]}\n{LINES[2]}", "line 2: not valid JSON"),
        (
            "a.jsonl",
            f"{LINES[0]}\n{'x' * 2**21}\n{LINES[2]}",
            "line 2: a message of 2,097,152 bytes",
        ),
        (
            "a.json",
            f"[{LINES[0]},\n{LINES[1]},\n{LINES[2][:-9]}",
            "cut off in its last line, line 3",
        ),
        ("a.json", f"[{LINES[0]},\n7,\n{LINES[1]}]", "line 2: expected a JSON object"),
        (
            "a.gz",
            gzip.compress(f"{LINES[0]}\n{LINES[1]}\n".encode(), mtime=0)[:-6],
            "compressed file is cut off",
        ),
    ],
    ids=lambda value: repr(value)[:40],
)
def test_a_bad_record_is_placed_and_the_rest_go_on(read, name, content, words):
    records = read(name, content)
    (problem,) = [record for record in records if isinstance(record, str)]
    assert words in problem
    assert len(records) == 3


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.csv", "1,2\n3,4\n", "is not a log"),
        ("a.csv", "id,a,A\n", "two columns for 'a'"),
        ("a.xlsx", b"PK\x03\x04...", "is not a workbook, or is damaged"),
    ],
)
def test_a_file_that_is_no_log_is_refused_whole(read, name, content, words):
    with pytest.raises(UsageError, match=words):
        read(name, content)


@pytest.mark.parametrize(
    ("cell", "others", "declared", "number"),
    [
        ("1,234", ["0,5"], None, 1.234),
        ("1,234", ["1,234.5"], None, 1234),
        ("1,234", [], ".", 1234),
        ("1,234", [], ",", 1.234),
        ("1.234", [], ",", 1234),
        ("1.234", ["0.5"], None, 1.234),
        ("1.234", ["0,5"], None, None),
        ("0,125", [], None, 0.125),
        ("1,234,567", [], None, 1234567),
        ("1'234.5", [], None, 1234.5),
        ("\u22121,5E-03", [], None, -0.0015),
        ("7 %", [], None, 0.07),
        ("0,5", [], ".", None),
        ("1,2,3", [], None, None),
        ("1.234.5", [], None, None),
        ("nan", [], None, None),
    ],
)
def test_numbers_in_a_file_with_semicolons(cell, others, declared, number):
    numbers = Numbers(";", Layout(decimal=declared))
    numbers.learn(others)
    if number is None:
        with pytest.raises(ValueError, match=f"'{cell}'"):
            numbers.read(cell)
    else:
        assert numbers.read(cell) == number
