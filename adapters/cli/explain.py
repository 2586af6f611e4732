"""`allocator explain`."""

import asyncio
import sys
from functools import partial
from pathlib import Path

from adapters.cli.export import open_journals
from adapters.cli.log_source import LogSource
from adapters.cli.progress import progress
from adapters.config.load import Config, load_config
from adapters.errors import UsageError
from adapters.explainer.past import BlocksRead, explain_past
from adapters.files.output import print_json
from adapters.journal.protocol import again_if_pruned
from adapters.logs import printable
from adapters.replay.driver import Replay
from adapters.replay.listeners import Listener
from adapters.wording import answer
from allocator.engine import explaining
from allocator.engine.steps import Proposal
from allocator.errors import listed, quote, suggest
from allocator.messages.definition import Definition
from allocator.messages.explanations import Explanation
from allocator.names import canonical


def explain(
    config_file: Path,
    id: str,
    pool: str | None,
    user: str | None,
    source: LogSource | str | None,
    as_json: bool,
) -> None:
    """Print why an arrival went as it did, from a log or from the journal in a state directory."""
    state = None if isinstance(source, LogSource) else source
    config = load_config(config_file, {"state.directory": state})
    if id.encode(errors="replace").decode() != id:
        raise UsageError(f"the id {quote(id)} is not valid text")
    if isinstance(source, LogSource):
        found, place = _from_log(config, source, id), f"{source.path} has"
    else:
        found, place = asyncio.run(_from_journal(config, pool, id)), "the journal keeps"
    if not found:
        raise UsageError(f"{place} no accepted arrival with the id {quote(id)}")
    if len(found) > 1:
        raise UsageError(f"the pools {listed(found)} each have {quote(id)}; choose with --pool")
    [(name, explanation)] = found.items()
    if user is not None:
        explanation = _only(canonical(user), explanation, config.pools.get(name))
    if as_json:
        print_json(sys.stdout, explanation)
    else:
        _print(explanation, user)


class _Watcher(Listener):
    """Explains each proposal for one id, and keeps each pool's last."""

    def __init__(self, id: str) -> None:
        self._id = id
        self.found: dict[str, Explanation] = {}

    def proposed(self, proposal: Proposal) -> None:
        if proposal.arrival.id == self._id:
            self.found[proposal.epoch.pool] = explaining.explain(proposal)


def _from_log(config: Config, source: LogSource, id: str) -> dict[str, Explanation]:
    watcher = _Watcher(id)
    with source.open(config, "Replaying") as router:
        replay = Replay(config, router, watcher)
        replay.run()
    for name, pool in replay.pools.items():
        if waiting := explaining.explain_waiting(pool.engine, id):
            watcher.found[name] = waiting
    return watcher.found


async def _from_journal(config: Config, only: str | None, id: str) -> dict[str, Explanation]:
    found, read = {}, BlocksRead()
    async with open_journals(config, only) as journals:
        for pool, journal in journals.items():
            with progress("Replaying", lambda: (read.done, read.total)):
                explained = await again_if_pruned(partial(explain_past, journal, pool, id, read))
            if explained is not None:
                found[pool] = explained
    return found


def _only(user: str, explanation: Explanation, pool: Definition | None) -> Explanation:
    """Keep one user's offer. A name that the pool cannot have had is taken to be misspelt."""
    own = [each for each in explanation.offers if each.user == user]
    if not own and pool is not None and pool.options.default is None and user not in pool.users:
        hint = suggest(user, {*pool.users, *(each.user for each in explanation.offers)})
        raise UsageError(f"{quote(user)} had no offer, and is not in the configuration{hint}")
    return Explanation(explanation.decision, own)


def _print(explanation: Explanation, user: str | None) -> None:
    print(printable(answer(explanation.decision)))
    if not explanation.offers:
        print(printable(f"{user} had no offer for it.") if user else "No user had an offer for it.")
        return
    width = max(len(each.outcome) for each in explanation.offers)
    for each in explanation.offers:
        print(f"  {each.outcome:<{width}}  {printable(each.why)}")
