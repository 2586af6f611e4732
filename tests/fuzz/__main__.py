"""usage: python -m tests.fuzz SECONDS [TARGET...]; each target gets that long.

An input that fails is written to tests/fuzz/cases/, where the tests then run it for good.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["allocator", "adapters"]):
    from tests.fuzz.targets import SEEDS, TARGETS, WORDS, quietly

seconds, *names = sys.argv[1:]
if len(names) != 1:
    # libFuzzer ends its process, so each target needs one of its own.
    command = [sys.executable, "-m", "tests.fuzz", seconds]
    sys.exit(max(subprocess.run([*command, name]).returncode for name in names or TARGETS))

(name,) = names
with tempfile.TemporaryDirectory() as folder, quietly():
    corpus, words = Path(folder, "corpus"), Path(folder, "words")
    corpus.mkdir()
    for number, seed in enumerate(SEEDS[name]):
        (corpus / str(number)).write_bytes(seed)
    words.write_text(
        "".join('"\\x{}"\n'.format(each[:60].hex(" ").replace(" ", "\\x")) for each in WORDS)
    )
    cases = Path(__file__).with_name("cases")
    flags = f"-max_total_time={seconds}", f"-dict={words}", f"-artifact_prefix={cases}/{name}-"
    atheris.Setup([sys.argv[0], str(corpus), "-max_len=2000", "-timeout=20", *flags], TARGETS[name])
    atheris.Fuzz()
