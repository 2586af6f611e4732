"""A process that explains one past decision, so that the daemon spends no time on it."""

import asyncio
import contextlib
from pathlib import Path

import msgspec
from msgspec import Struct

from adapters.errors import Failure, UsageError
from adapters.explainer.past import BlocksRead, explain_past
from adapters.journal.protocol import again_if_pruned
from adapters.journal.stores import closing, open_to_read
from adapters.solver.child import Child, Frames, Setup, run_child
from allocator.errors import Rejected


class Question(Struct, frozen=True):
    """Which arrival to explain."""

    pool: str
    id: str


class Answer(Struct, frozen=True):
    """An explanation as JSON, or else why there is none and whether the journal lacks it."""

    json: bytes = b""
    error: str = ""
    is_unknown: bool = False


class Explainer:
    """The daemon's handle. It asks one question at a time, each of a new process."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._turn = setup, asyncio.Lock()

    async def ask(self, question: Question) -> Answer:
        """The process ends with the answer, or as soon as the caller stops waiting."""
        async with self._turn, contextlib.aclosing(Child(__name__, self._setup)) as child:
            try:
                return msgspec.msgpack.decode(await child.exchange(question), type=Answer)
            except (OSError, EOFError, msgspec.DecodeError):
                return Answer(error="the process that was to explain it died; see the log")


async def _answer(setup: Setup, question: Question) -> Answer:
    pool, id = question.pool, question.id
    try:
        async with closing(await open_to_read(Path(setup.state_directory), setup.cluster)) as store:
            journal = await store.journal(pool)
            found = await again_if_pruned(lambda: explain_past(journal, pool, id, BlocksRead()))
    except (Failure, Rejected, UsageError) as error:
        return Answer(error=str(error))
    if found is None:
        return Answer(error="retention has dropped the epoch of that decision", is_unknown=True)
    return Answer(msgspec.json.encode(found))


def _serve(setup: Setup, frames: Frames) -> None:
    frames.send(asyncio.run(_answer(setup, msgspec.msgpack.decode(frames.get(), type=Question))))
    frames.get()  # The daemon ends the process.


if __name__ == "__main__":
    run_child("the explainer", _serve)
