"""`allocator init` and `allocator check`."""

import logging
import re
import shlex
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, date, datetime
from importlib.resources import files
from itertools import islice
from pathlib import Path

from adapters import wording
from adapters.errors import Failure, UsageError, explain
from allocator.engine.code_checks import explain_counterexample
from allocator.errors import quote, suggest
from allocator.messages.definition import Definition
from allocator.quotas.terms import Terms
from allocator.valuations.checking import counterexample_without_offers
from allocator.valuations.specs import USER_LIMIT_KEYS, Custom

log = logging.getLogger(__name__)

_TRIALS = 100
_MOST_QUOTAS = 5
_EXAMPLES_FIRST_DAY = date(2027, 1, 1)
# Each example's log, and the commands to try, with places for the configuration and the log.
_EXAMPLES = {
    None: ("arrivals.jsonl", ["replay {} {}", "serve {}", "send {} {}  # while the daemon runs"]),
    "ads": ("week.csv", ["replay {} {}", "compare {} {}", "serve {}"]),
    "dispatch": ("tickets.csv", ["serve {}", "send {} {}  # while the daemon runs"]),
    "llm": ("requests.jsonl", ["compare {} {}", "serve {}", "send {} {}  # while the daemon runs"]),
    "reviewers": ("scores.xlsx", ["solve {} {} --values conflict=0 --fill"]),
}


def init(directory: Path, example: str | None) -> None:
    """Copy an example into the directory, and overwrite nothing."""
    if example not in _EXAMPLES:
        known = ", ".join(filter(None, _EXAMPLES))
        raise UsageError(f"--example must be one of {known}, not {quote(example)}")
    folder = files("adapters.cli") / "examples" / (example or "starter")
    sources = {directory / each.name: each for each in sorted(folder.iterdir(), key=str)}
    for target in sources:
        if target.exists():
            raise UsageError(f"{target} exists, and nothing was written")
    try:
        directory.mkdir(parents=True, exist_ok=True)
        for target, source in sources.items():
            content = source.read_bytes()
            target.write_bytes(_dated(content) if target.suffix == ".toml" else content)
    except OSError as error:
        raise UsageError(f"cannot write to {directory}: {explain(error)}") from None
    *others, last = (shlex.quote(str(target)) for target in sources)
    print(f"Wrote {', '.join(others)} and {last}. Try:\n")
    arrivals, commands = _EXAMPLES[example]
    paths = [shlex.quote(str(directory / name)) for name in ("allocator.toml", arrivals)]
    for command in commands:
        print(f"  allocator {command.format(*paths)}")


def _dated(configuration: bytes) -> bytes:
    """An example's configuration with its dates moved, so that its flight starts today."""
    shift = datetime.now(UTC).date() - _EXAMPLES_FIRST_DAY

    def moved(match: re.Match[bytes]) -> bytes:
        return str(date.fromisoformat(match[0].decode()) + shift).encode()

    return re.sub(rb"\d{4}-\d\d-\d\d", moved, configuration)


def check(path: Path) -> None:
    """Load a configuration as the daemon would, test its custom code, and sum it up."""
    from adapters.config.load import load_config

    config = load_config(path)
    mqtt, http = config.file.mqtt, config.file.http
    broker, (token, _) = config.broker() if mqtt.enabled else None, config.tokens()
    for name, definition in config.pools.items():
        _test_code(name, definition)
    print(f"{path} is valid.")
    if broker:
        login = f", as {broker.username!r}" if broker.username else ""
        print(f"broker: {'embedded, on ' if broker.embedded_on else ''}{broker}{login}")
        control = "on" if mqtt.control else "off"
        print(f"topics: {mqtt.prefix}/<pool>/...; control messages are {control}")
    else:
        print("broker: none; arrivals and decisions go by HTTP")
        if not http.arrivals:
            log.warning("nothing can arrive, as mqtt.enabled and http.arrivals are both false")
    print(f"http:   {config.listen}{', with a token' if token else ''}")
    servers = config.cluster().servers
    store = f"the cluster at {', '.join(servers)}" if servers else config.state_directory
    print(f"state:  {store}, kept for {config.file.state.retention or 'good'}")
    for name, definition in config.pools.items():
        print(f"pool {name}: {'; '.join(_facts(definition))}")
        for limit in _limits(definition):
            print(f"  {limit}")
        if definition.options.spread and not definition.options.decline_worthless:
            log.warning(
                "pool %r: while `spread` holds paying users back, one who gains nothing, as with "
                "a spent budget or `budget = 0`, wins their arrivals. Set decline_worthless = true "
                "to give those to nobody",
                name,
            )
        if definition.options.learn and definition.options.expected_arrivals:
            log.warning("pool %r: expected_arrivals is not used, as learn is true", name)
        for warning in _on_quotas(definition):
            log.warning("pool %r: %s", name, warning)


def _limits(definition: Definition) -> Iterator[str]:
    """For each kind of limit, its range among the declared users, and that of the default."""
    for key in "budget", "k", *USER_LIMIT_KEYS:
        found = [
            x for each in definition.users.values() if (x := getattr(each, key, None)) is not None
        ]
        said = []
        if found:
            span = " to ".join(map(wording.amount, sorted({min(found), max(found)})))
            count = f"{len(found):,} of {len(definition.users):,} users"
            said.append(f"{span} for {count}, and {wording.amount(sum(found))} in all")
        if (default := getattr(definition.options.default, key, None)) is not None:
            said.append(f"{wording.amount(default)} for those who join")
        if said:
            yield f"{key}: {'; '.join(said)}"


def _on_quotas(definition: Definition) -> Iterator[str]:
    """The warnings on a pool's quotas. Each names only the first case of its kind."""
    options = definition.options
    quotas = [Terms(name, spec) for name, spec in definition.quotas.items()]
    priced = [x.name for x in quotas if x.is_by_cost and not x.is_released]
    if priced and options.policy != "paced":
        advice = "" if options.wait is not None else '. policy = "paced" weighs worth against cost'
        yield (
            f"{options.policy} ignores costs. It keeps within the quota {quote(priced[0])}, but "
            f"may use it up early on arrivals that are worth little{advice}"
        )
    if idle := [x.name for x in quotas if not x.named and x.rest is None]:
        yield f"the quota {quote(idle[0])} binds nobody, as no user has an amount in it"
    # With a default, these are no error. But a misspelt name would leave its user with no limit.
    strangers = [(x.name, user) for x in quotas for user in x.named if user not in definition.users]
    for name, user in strangers[:1]:
        hint = suggest(user, definition.users)
        yield f"the quota {quote(name)} names {quote(user)}, who is not declared{hint}"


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
    if dated := sum(each.has_dates for each in definition.users.values()):
        facts.append(f"{dated:,} with dates")
    if quotas := definition.quotas:
        names = ", ".join(map(quote, islice(quotas, _MOST_QUOTAS)))
        facts.append(
            f"{len(quotas):,} quota(s) ({names}{', ...' if len(quotas) > _MOST_QUOTAS else ''})"
        )
    if options.winners:
        facts.append(f"up to {options.winners} winners an arrival")
    if options.learn:
        facts.append(
            f"{'spreads over' if options.spread else 'learns'} a forecast from past epochs"
        )
    elif options.policy == "paced" or options.spread:
        expected = options.expected_arrivals or rule.arrivals
        count = (
            f"{expected:,} arrivals" if expected else "the last epoch's count (none in the first)"
        )
        facts.append(f"{'spreads over' if options.spread else 'expects'} {count}")
    for key, what in ("wait", "arrivals wait"), ("hold", "slots are held"):
        if (setting := getattr(options, key)) is not None:
            span = setting if isinstance(setting, str) else wording.duration(setting)
            facts.append(f"{what} {'with no limit' if span == 'forever' else f'up to {span}'}")
    if options.ties != "first":
        facts.append(f"ties go by {options.ties}")
    if definition.catalog:
        facts.append(f"{len(definition.catalog):,} kinds in the catalog")
    ends = [f"every {rule.every} ({rule.timezone})"] if rule.every else []
    if rule.arrivals:
        ends.append(f"after {rule.arrivals} arrivals")
    return [*facts, f"a new epoch {' and '.join(ends)}" if ends else "one epoch without end"]
