"""`allocator init` and `allocator check`."""

import shlex
from collections import Counter
from importlib.resources import files
from pathlib import Path

from adapters import wording
from adapters.errors import Failure, UsageError, explain
from allocator.engine.code_checks import explain_counterexample
from allocator.errors import quote
from allocator.messages.definition import Definition
from allocator.valuations.checking import counterexample_without_offers
from allocator.valuations.specs import Custom

_TRIALS = 100
_STARTER = ("allocator.toml", "arrivals.jsonl")


def init(directory: Path) -> None:
    targets = [directory / name for name in _STARTER]
    for target in targets:
        if target.exists():
            raise UsageError(f"{target} exists, and nothing was written")
    try:
        directory.mkdir(parents=True, exist_ok=True)
        for target in targets:
            target.write_bytes((files("adapters.cli") / "starter" / target.name).read_bytes())
    except OSError as error:
        raise UsageError(f"cannot write to {directory}: {explain(error)}") from None
    config, log = (shlex.quote(str(target)) for target in targets)
    print(f"Wrote {config} and {log}. Try:\n")
    print(f"  allocator replay {config} {log}\n  allocator serve {config}")
    print(f"  allocator send {config} {log}  # while the daemon runs")


def check(path: Path) -> None:
    from adapters.bus.clients import check_client
    from adapters.config.load import load_config

    config = load_config(path)
    broker, mqtt = config.broker(), config.file.mqtt
    check_client(mqtt.client)
    token, _ = config.tokens()
    login = f", as {broker.username!r}" if broker.username else ""
    for name, definition in config.pools.items():
        _test_code(name, definition)
    print(f"{path} is valid.")
    print(f"broker: {'embedded, on ' if broker.embedded_on else ''}{broker}{login}")
    print(
        f"topics: {mqtt.prefix}/<pool>/...; control messages are {'on' if mqtt.control else 'off'}"
    )
    print(f"http:   {config.listen}{', with a token' if token else ''}")
    servers = config.cluster().servers
    store = f"the cluster at {', '.join(servers)}" if servers else config.state_directory
    print(f"state:  {store}, kept for {config.file.state.retention or 'good'}")
    for name, definition in config.pools.items():
        print(f"pool {name}: {'; '.join(_facts(definition))}")


def _test_code(pool: str, definition: Definition) -> None:
    for user, valuation in {"default": definition.options.default, **definition.users}.items():
        for with_topics in (False, True) if isinstance(valuation, Custom) else ():
            assert valuation is not None
            if found := counterexample_without_offers(valuation, _TRIALS, with_topics):
                raise Failure(f"pool {quote(pool)}: {explain_counterexample(user, found)}")


def _facts(definition: Definition) -> list[str]:
    options, rule = definition.options, definition.options.epoch
    kinds = Counter(wording.kind(each) for each in definition.users.values())
    users = ", ".join(f"{count:,} {kind}" for kind, count in kinds.items())
    facts = [f"policy {options.policy}", f"{len(definition.users):,} users ({users or 'none yet'})"]
    if options.default:
        facts.append(f"others join as {wording.kind(options.default)}")
    if options.winners:
        facts.append(f"up to {options.winners} winners an arrival")
    if options.policy == "paced" or options.spread:
        expected = options.expected_arrivals or rule.arrivals
        count = (
            f"{expected:,} arrivals" if expected else "the last epoch's count (none in the first)"
        )
        facts.append(f"{'spreads over' if options.spread else 'expects'} {count}")
    if definition.catalog:
        facts.append(f"{len(definition.catalog):,} kinds in the catalog")
    ends = [f"every {rule.every} ({rule.timezone})"] * bool(rule.every)
    ends += [f"after {rule.arrivals} arrivals"] * bool(rule.arrivals)
    return [*facts, f"a new epoch {' and '.join(ends)}" if ends else "one epoch without end"]
