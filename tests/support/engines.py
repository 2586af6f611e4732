"""Giving the records of a mix to an engine, with a journal or without."""

import copy
import random

from adapters.daemon.journaled import JournaledEngine
from adapters.factories import NamedFactory
from allocator import Rejected
from allocator.engine.steps import Duplicate
from allocator.messages.arrivals import Arrival
from allocator.messages.control import first_start
from allocator.messages.decoding import Decoder, is_control
from allocator.messages.definition import POOL_RULE_KEYS, Definition
from allocator.messages.limits import Limits
from allocator.revisions import REVISION
from allocator.roster import Roster
from allocator.rules import RULES
from allocator.valuations.specs import USER_RULE_KEYS
from tests.support import mixes

DECODER = Decoder(Limits())
_ROSTER = Roster("p", first_start(Definition()))


def rule(key):
    return RULES[key](key, _ROSTER)


def examples(keys):
    """The settings of these rules: the pool's, and each user's."""
    return [
        {x: rule(x).example for x in keys if x in own} for own in (POOL_RULE_KEYS, USER_RULE_KEYS)
    ]


def mixed(seed, policy, keys, count=90, has_flawed_code=False):
    """A pool's start, and its records."""
    mix = mixes.Mix(
        random.Random(f"{seed} {policy} {keys}"), policy, *examples(keys), has_flawed_code
    )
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
    """What an engine, with a journal or without, says to a record."""
    try:
        given = decoded(record)
        if isinstance(pool, JournaledEngine):
            result = (
                pool.arrive(given, 0, 10**6) if isinstance(given, Arrival) else pool.command(given)
            )
            result = result[0].decision if isinstance(result, tuple) else result
        else:
            result = (
                pool.arrive(given) if isinstance(given, Arrival) else pool.control(given).change
            )
    except Rejected as error:
        return error.reason
    return result.seq if isinstance(result, Duplicate) else result


def random_mix(seed, policies, count):
    """A mix's start and records, with any of these policies, any rules, and maybe flawed code."""
    rng = random.Random(seed)
    keys = tuple(key for key in RULES if rng.random() < 0.35)
    return mixed(seed, rng.choice(list(policies)), keys, count, has_flawed_code=seed % 4 == 0)
