"""Giving the records of a mix to an engine, with a journal or without."""

import copy
import random

from adapters.daemon.journaled import JournaledEngine
from adapters.factories import NamedFactory
from allocator import Rejected
from allocator.engine.steps import Duplicate
from allocator.messages.arrivals import Arrival, Waiting
from allocator.messages.control import Advance
from allocator.messages.decoding import Decoder, is_control
from allocator.messages.limits import Limits
from allocator.revisions import REVISION
from allocator.rules import RULES
from allocator.times import moment_of
from allocator.valuations.specs import USER_RULE_KEYS
from tests.support import mixes

DECODER = Decoder(Limits())
# Each rule by its key. A user's own two are quotas too, and "quotas" stands for named ones.
RULE_KEYS = (*USER_RULE_KEYS, *RULES, "quotas")
_OF_USERS = {"capacity": 3, "concurrency": 2}


def examples(keys):
    """The settings of these rules: the pool's, and each user's."""
    of_pool = {key: RULES[key].example for key in keys if key in RULES}
    return of_pool, {key: _OF_USERS[key] for key in keys if key in USER_RULE_KEYS}


def mixed(seed, policy, keys, count=90, has_flawed_code=False):
    """A pool's start, and its records. Beside those of rules, a key may be `wait` or `learn`."""
    kinds = (mixes.Mix, mixes.LineMix), (mixes.QuotaMix, mixes.QuotaLineMix)
    kind = kinds["quotas" in keys]["wait" in keys]
    if "learn" in keys:
        kind = type("LearningMix", (mixes.WithLearning, kind), {})
    mix = kind(random.Random(f"{seed} {policy} {keys}"), policy, *examples(keys), has_flawed_code)
    start = {"id": "start", "command": "start", "source": "config", "definition": mix.definition}
    return DECODER.to_control(start | {"revision": REVISION}, NamedFactory), mix.records(count)


def decoded(record):
    record = copy.deepcopy(record)
    return (
        DECODER.to_control(record, NamedFactory)
        if is_control(record)
        else DECODER.to_arrival(record)
    )


def answer(pool, record):
    """What an engine, with a journal or without, says to a record, and what its line then gets."""
    engine, served = getattr(pool, "engine", pool), []
    try:
        given = decoded(record)
        is_gradual = isinstance(given, Advance) and not given.after_gap
        result = None
        for step in engine.steps_to(moment_of(given.at)) if is_gradual else [given]:
            result = _take(pool, step, served)
    except Rejected as error:
        return error.reason
    if isinstance(result, Duplicate):
        return result.seq or 0
    return (result, served) if served else result


def _take(pool, given, served):
    if isinstance(pool, JournaledEngine):
        result = pool.arrive(given, 0, 10**6) if isinstance(given, Arrival) else pool.command(given)
        served += [decision for decision, _ in iter(pool.serve, None)]
        if not isinstance(result, tuple):
            return result
        return Waiting(given.id, "p") if result[0].waits else result[0].decision
    result = pool.arrive(given) if isinstance(given, Arrival) else pool.control(given).change
    served += [outcome.decided[0].decision for outcome in iter(pool.serve, None)]
    return result


def random_mix(seed, policies, count, has_line=False):
    """A mix's start and records, with any of these policies, any rules, and maybe flawed code."""
    rng = random.Random(seed)
    keys = tuple(key for key in RULE_KEYS if rng.random() < (0.5 if key == "quotas" else 0.35))
    keys += ("wait",) if has_line else ()
    keys += ("learn",) if seed % 5 == 3 else ()
    return mixed(seed, rng.choice(list(policies)), keys, count, has_flawed_code=seed % 4 == 0)
