"""A help desk, simulated in the plainest way, and seeded days for it. It shares no code.

Agents have linear valuations, so the best offer wins. After every event it walks the whole line.
"""

import math
from dataclasses import dataclass, field, replace

AGENTS = ["ann", "ben", "cleo", "dev"]
KINDS = ["billing", "network", "sales"]


@dataclass
class Work:
    id: str
    record: dict
    since: float
    turn: int
    # When it expires while it waits, and when its slot frees itself once it has one.
    due: float
    ids: list
    without: list = field(default_factory=list)
    agent: str | None = None


class HelpDesk:
    """`decisions` has (id, user, reason, at, waited, replaces), and `counted` their offers."""

    def __init__(self, users, options):
        self.users, self.ties = users, options["ties"]
        self.wait, self.hold = (_seconds(options.get(key)) for key in ("wait", "hold"))
        self.wait = self.wait if "wait" in options else 0
        self.now, self.turns, self.catalog, self.paused = 0, 0, {}, set()
        self.line, self.open, self.decisions, self.counted = [], [], [], []
        self.wins, self.last_won = dict.fromkeys(users, 0), dict.fromkeys(users, 0)

    def take(self, record):
        self._pass_time(record.get("at", 0))
        getattr(self, f"_{record.get('command', 'arrive')}")(record)
        self._settle()

    def _pass_time(self, at):
        while (due := min((x.due for x in self.line + self.open), default=math.inf)) <= at:
            self.now = due
            self._settle()
        self.now = max(self.now, at)

    def _settle(self):
        while True:
            self.open = [work for work in self.open if work.due > self.now]
            self.line.sort(key=lambda work: (-work.record.get("priority", 0), work.turn))
            work = next((work for work in self.line if self._best_agent(work)), None)
            if work is None:
                break
            self.line.remove(work)
            self._decide(work, self._best_agent(work), None, has_waited=True)
        for work in [work for work in self.line if work.due <= self.now]:
            self.line.remove(work)
            self._decide(work, None, "expired", has_waited=True)

    def _offers(self, work):
        offers = self.catalog.get(work.record.get("kind"), {}) | work.record.get("offers", {})
        return {agent: x for agent, x in offers.items() if x and agent not in work.without}

    def _best_agent(self, work):
        offers = self._offers(work)
        able = [agent for agent in offers if agent not in self.paused and self._has_room(agent)]
        return min(able, key=lambda agent: (-offers[agent], *self._turn(agent)), default=None)

    def _has_room(self, agent):
        slots, wins = (self.users[agent].get(key, math.inf) for key in ("concurrency", "capacity"))
        return self._slots(agent) < slots and self.wins[agent] < wins

    def _slots(self, agent):
        return sum(work.agent == agent for work in self.open)

    def _turn(self, agent):
        load = self._slots(agent) if "concurrency" in self.users[agent] else self.wins[agent]
        return (
            load if self.ties == "least_loaded" else 0,
            self.last_won[agent] if self.ties != "first" else 0,
            list(self.users).index(agent),
        )

    def _decide(self, work, agent, reason, has_waited):
        waited = self.now - work.since if has_waited else None
        replaces = work.ids[0] if len(work.ids) > 1 else None
        self.decisions.append((work.id, agent, reason, self.now, waited, replaces))
        self.counted.append({u: x for u, x in self._offers(work).items() if u not in self.paused})
        if agent:
            self.wins[agent] += 1
            self.last_won[agent] = len(self.decisions)
            if "concurrency" in self.users[agent]:
                hold = min(work.record.get("hold", math.inf), self.hold)
                self.open.append(replace(work, agent=agent, due=self.now + hold))

    def _arrive(self, record):
        self.turns += 1
        work = Work(record["id"], record, self.now, self.turns, 0, [record["id"]])
        if self._best_agent(work) or not self._join(work):
            self._decide_at_once(work, has_waited=False)

    def _join(self, work):
        wait = min(work.record.get("wait", math.inf), self.wait)
        if wait and self._offers(work):
            self.line.append(replace(work, due=max(work.since + wait, self.now)))
        return wait and self._offers(work)

    def _decide_at_once(self, work, has_waited):
        agent, has_offers = self._best_agent(work), self._offers(work).keys() - self.paused
        self._decide(work, agent, "full" if has_offers and not agent else None, has_waited)

    def _release(self, record):
        self.open = [work for work in self.open if record["arrival"] not in work.ids]
        for work in [work for work in self.line if record["arrival"] in work.ids]:
            self.line.remove(work)
            self._decide(work, None, "cancelled", has_waited=True)

    def _decline(self, record):
        for old in [work for work in self.open if record["arrival"] in work.ids]:
            self.open.remove(old)
            ids, without = [*old.ids, record["id"]], [*old.without, old.agent]
            work = replace(old, id=record["id"], ids=ids, without=without, agent=None)
            if not self._join(work):
                self._decide_at_once(work, has_waited=True)

    def _retire_user(self, record):
        self.paused.add(record["user"])

    def _resume_user(self, record):
        self.paused.discard(record["user"])

    def _set_offers(self, record):
        kept = self.catalog.get(record["kind"], {}) if record["merge"] else {}
        self.catalog[record["kind"]] = kept | record["offers"]

    def _new_epoch(self, record):
        self.wins, self.counted = dict.fromkeys(self.users, 0), []

    def _advance(self, record):
        pass


def _seconds(setting):
    return math.inf if setting in (None, "forever") else setting


def day(rng, count):
    """Users, options and records. Times and offers are coarse, so that many of them tie."""
    limits = [{"concurrency": 1}] * 3 + [{"concurrency": 2, "capacity": 6}, {"capacity": 2}]
    users = {agent: {"valuation": "linear"} | rng.choice(limits) for agent in AGENTS}
    options = {"timed": True, "ties": rng.choice(["first", "round_robin", "least_loaded"])}
    options |= rng.choice([{}, {"wait": 4}, {"wait": 15}, {"wait": 15}, {"wait": "forever"}])
    options |= rng.choice([{}, {"hold": 7}, {"hold": "forever"}])
    records, ids, now = [], ["none"], 0

    def offers():
        return {x: rng.choice([0, 0.5, 1, 1, 1]) for x in rng.sample(AGENTS, rng.randint(1, 3))}

    def edit(kind):
        return {"command": "set_offers", "kind": kind, "offers": offers(), "merge": bool(now % 2)}

    for number in range(count):
        now += rng.choice([0, 0, 0, 0.5, 1, 3])
        record = rng.choice([{"kind": rng.choice(KINDS)}, {"offers": offers()}])
        record |= {"offers": offers()} if rng.random() < 0.1 else {}
        terms = {"priority": [1, 2, -1], "wait": [0, 2, 99], "hold": [0, 1, 5, 99]}
        record |= {key: rng.choice(x) for key, x in terms.items() if rng.random() < 0.3}
        if number < len(KINDS):
            record = edit(KINDS[number])
        elif rng.random() < 0.45:
            commands = [
                *[{"command": "release", "arrival": rng.choice(ids[-12:])}] * 6,
                *[{"command": "decline", "arrival": rng.choice(ids[-8:])}] * 6,
                {"command": "retire_user", "user": rng.choice(AGENTS)},
                *[{"command": "resume_user", "user": rng.choice(AGENTS)}] * 3,
                edit(rng.choice(KINDS)),
                {"command": "new_epoch"},
                {"command": "advance"},
            ]
            record = rng.choice(commands)
        if record.get("command") in (None, "decline"):
            ids.append(f"t{number}")
        records.append({"id": f"t{number}", **record, "at": now - rng.choice([0] * 9 + [now / 2])})
    return users, options, records
