"""Seeded pools and logs that mix valuations, rules, kinds, commands, edits and bad records.

Everything is in the form of a log's JSON, so any version of the program can be given it.
"""

import json

KINDS = {
    "linear": lambda rng: {},
    "budget": lambda rng: {"budget": rng.choice([0, 1, 2.5, 8])},
    "log": lambda rng: {"scale": rng.choice([0.5, 5])},
    "power": lambda rng: {"exponent": rng.choice([0.5, 0.9])},
    "top_k": lambda rng: {"k": rng.randint(0, 4)},
    "waterfilling": lambda rng: {"power": rng.choice([1, 10])},
    "coverage": lambda rng: {"topics": {"a": 2}},
    "reach": lambda rng: {},
    "custom": lambda rng: {"factory": "tests.support.definitions:RootOfTotal"},
}
_FLAWED = {"factory": "tests.support.definitions:doubles_late", "options": {"after": 9}}
_GUESTS = ["guest", "visitor", "caf\u00e9", "cafe\u0301"]
_QUOTAS = ["q", "r", "caf\u00e9"]
_LIMITS = {"users": 10, "topics": 12, "kinds": 2, "open_slots": 3, "remembered_ids": 15}


class Mix:
    """Each user is named after their valuation, and the guests join by the default."""

    def __init__(self, rng, policy, pool_rules, user_rules, has_flawed_code=False):
        """The rules map keys to values. Some users get each, and edits turn each off and on."""
        self._rng, self._policy = rng, policy
        self._pool_rules, self._user_rules = pool_rules, user_rules
        self._count, self._has_flawed_code = 0, has_flawed_code
        self._sent = []
        users = {name: self._spec(name) for name in rng.sample(list(KINDS), len(KINDS))}
        self.definition = {"users": users, "options": self._options() | pool_rules}

    def records(self, count):
        return [self._record() for _ in range(count)]

    def _record(self):
        rng = self._rng
        self._count += 1
        chance = rng.random()
        if chance < 0.2:
            return {"id": f"c{self._count}", **self._command()}
        if chance < 0.27 and self._sent:
            return rng.choice(self._sent[-20:]) | rng.choice([{}, {}, {"meta": "other"}])
        arrival = {"id": f"r{self._count}"}
        if chance < 0.45:
            arrival["kind"] = rng.choice("kkkmn")
        if chance > 0.4:
            arrival["offers"] = self._offers()
        if chance > 0.93:
            # The fault comes last, after offers that have already been looked at.
            faults = {"reach": {"a": 7}}, {"linear": {"a": 1}}, {"x" * 300: 1}, {"coverage": 1}
            arrival["offers"] |= rng.choice([*faults, {"log": -1}])
        if rng.random() < 0.1:
            arrival["winners"] = rng.randint(0, 3)
        self._sent.append(arrival)
        return arrival

    def _command(self):
        rng = self._rng
        user = rng.choice([*KINDS, "guest"])
        kind = user if user in KINDS and user != "custom" else "log"
        other_kind = rng.choice(["linear", "top_k", "coverage", kind, kind])
        arrival = rng.choice(self._sent[-8:])["id"] if self._sent else "none"
        release = {"command": "release", "arrival": arrival}
        edit = {"source": "config"}
        return rng.choice(
            [
                *[release] * 5,
                release | {"user": user},
                {"command": "new_epoch"},
                {"command": "retire_user", "user": user},
                {"command": "resume_user", "user": user},
                {"command": "set_user", "user": user, "spec": self._spec(kind)},
                {"command": "set_user", "user": user, "spec": self._spec(kind)} | edit,
                {"command": "adjust", "user": "budget", "add_budget": rng.choice([1.5, -1])},
                {"command": "adjust", "user": "budget", "budget": rng.choice([0.5, 2.5, 40])},
                {"command": "set_user", "user": user, "spec": self._spec(other_kind)},
                {"command": "retire_user", "user": user} | edit,
                {"command": "adjust", "user": user, "capacity": rng.randint(0, 6)},
                {"command": "adjust", "user": user, "minimum": rng.randint(0, 6)},
                {"command": "set_offers", "kind": "k", "offers": self._offers()},
                {"command": "set_offers", "kind": "m", "offers": self._offers(), "merge": True},
                {"command": "set_options", "options": self._options()} | edit,
            ]
        )

    def _options(self):
        rng = self._rng
        kind = "custom" if self._has_flawed_code else rng.choice(["budget", "log"])
        options = {"policy": self._policy, "default": self._spec(kind)}
        optional = {
            "epoch": {"arrivals": rng.choice([7, 25])},
            "decline_worthless": True,
            "negative_offers": "ignore",
            "limits": {key: most for key, most in _LIMITS.items() if rng.random() < 0.3},
            "winners": rng.randint(1, 3),
            "unknown_kinds": "reject",
            "guarantee": 0.2,
        }
        options |= {key: value for key, value in optional.items() if rng.random() < 0.35}
        if rng.random() < 0.8:
            options["expected_arrivals"] = rng.choice([20, 60])
        return options | self._some(self._pool_rules)

    def _spec(self, kind):
        spec = {"valuation": kind, "weight": self._rng.choice([1, 1, 2, 0.3])}
        spec |= {"minimum": 1} if self._rng.random() < 0.2 else {}
        is_flawed = kind == "custom" and self._has_flawed_code
        return (
            spec | (_FLAWED if is_flawed else KINDS[kind](self._rng)) | self._some(self._user_rules)
        )

    def _some(self, rules):
        return {key: value for key, value in rules.items() if self._rng.random() < 0.6}

    def _offers(self):
        rng = self._rng

        def amount():
            """Coarse amounts make ties, which fine ones never do."""
            return rng.choice([0.25, 0.5, 1.0, round(rng.uniform(0.01, 1), 3)])

        def offer(user):
            if user in ("coverage", "reach"):
                return {topic: amount() for topic in rng.sample("abcdefg", rng.randint(1, 3))}
            return amount()

        return {user: offer(user) for user in rng.sample([*KINDS, *_GUESTS], rng.randint(1, 5))}


class LineMix(Mix):
    """A mix whose pool mostly keeps time and has a line, until an edit says otherwise."""

    def __init__(self, rng, policy, pool_rules, user_rules, has_flawed_code=False):
        self._now, self._declines = 0, []
        # Few slots, so that arrivals do wait.
        super().__init__(rng, policy, {}, user_rules | {"concurrency": 1}, has_flawed_code)
        self.definition["options"] |= {"wait": 20, "policy": policy.replace("paced", "greedy")}

    def _record(self):
        rng = self._rng
        if rng.random() < 0.15:
            self._now += rng.choice([0.5, 1, 4, 15])
            clock = {"id": "clock", "source": "clock", "at": self._now}
            advance = clock | {"command": "advance", "after_gap": rng.random() < 0.3}
            others = [clock | {"command": name} for name in ("new_epoch", "set_clock")]
            return rng.choice([advance] * 12 + others)
        if rng.random() < 0.1 and self._sent:
            self._count += 1
            ids = [each["id"] for each in self._sent[-8:]] + self._declines[-3:]
            self._declines.append(f"d{self._count}")
            decline = {"id": self._declines[-1], "command": "decline", "arrival": rng.choice(ids)}
            return decline | rng.choice([{}, {}, {"user": rng.choice(list(KINDS))}])
        record = super()._record()
        if record["id"] == f"r{self._count}":
            terms = {"priority": [1, 2, -1.5, "high"], "wait": [0, 1, 5, 99], "hold": [0, 2, 9]}
            record |= {key: rng.choice(x) for key, x in terms.items() if rng.random() < 0.2}
        return record

    def _options(self):
        rng, options = self._rng, super()._options()
        if rng.random() < 0.3:
            options["limits"] = options.get("limits", {}) | {"waiting": 3}
        waits = [{"wait": x} for x in (3, "20s", "forever")]
        wait = rng.choice([*waits, *waits, {"timed": True}, {}])
        if "wait" in wait and self._policy == "paced":
            wait["policy"] = "balance"
        hold = rng.choice([{}, {"hold": 6}, {"hold": "forever"}])
        return (
            options | wait | hold | {"ties": rng.choice(["first", "round_robin", "least_loaded"])}
        )

    def _some(self, rules):
        return {key: x for key, x in rules.items() if self._rng.random() < 0.9 ** len(rules)}

    def _offers(self):
        return dict(list(super()._offers().items())[: self._rng.randint(1, 3)])


class WithQuotas:
    """Adds quotas of every kind, costs and dates to a mix. Its days last ten seconds."""

    def __init__(self, rng, *others):
        self._is_dated, self._time = rng.random() < 0.6, 0
        super().__init__(rng, *others)
        self.definition["quotas"] = {name: self._quota() for name in _QUOTAS}

    def _record(self):
        rng = self._rng
        if self._is_dated and not isinstance(self, LineMix) and rng.random() < 0.1:
            self._time += rng.choice([1, 4, 10])
            command = rng.choice(["advance", "advance", "new_epoch"])
            return {"id": "clock", "source": "clock", "at": self._time, "command": command}
        record = super()._record()
        is_new = record["id"] == f"r{self._count}" or record.get("command") == "set_offers"
        if is_new and rng.random() < 0.8:
            record["costs"] = self._costs(record.get("offers", KINDS))
        return record

    def _command(self):
        rng = self._rng
        if rng.random() < 0.55:
            return super()._command()
        quota = {"quota": rng.choice(_QUOTAS)}
        change = rng.choice([{"amount": rng.choice([0, 1, 6])}, {"add": rng.choice([-0.5, 2])}])
        adjust = quota | change | {"command": "adjust"}
        edit = quota | {"command": "set_quota", "spec": self._quota()}
        kept = self.definition["quotas"][quota["quota"]]
        other_users = {"users": rng.sample(list(KINDS), 4)}
        return rng.choice(
            [
                adjust,
                adjust | {"user": rng.choice(list(KINDS))},
                edit,
                edit | {"source": "config"},
                edit | {"spec": kept | other_users},
                edit | {"spec": rng.choice([None, kept])},
            ]
        )

    def _quota(self):
        rng = self._rng
        users, amount = rng.sample([*KINDS, "guest"], rng.randint(2, 6)), rng.choice([1, 2.5, 6])
        table = {user: rng.choice([0, 1, 2]) for user in users}
        shapes = [{"amount": amount}, {"amount": amount, "users": users}, {"each": amount / 2}]
        quota = rng.choice([*shapes, {"each": table}, {"each": table, "others": 2}])
        quota["charge"] = rng.choice(["cost", "cost", "spend", "win"])
        quota["renews"] = rng.choice(["epoch", "epoch", "release", "never"])
        if quota["renews"] == "never" and self._is_dated and rng.random() < 0.5:
            quota["until"] = rng.choice([25, 60, 200])
        return quota

    def _costs(self, users):
        rng = self._rng

        def cost():
            return rng.choice([0, 0.1, 0.25, 0.5, 1, round(rng.uniform(0, 2), 2)])

        if rng.random() < 0.04:
            return rng.choice([{"none": 1}, {"q": -1}, {"q": {"log": "much"}}, 3])
        names = rng.sample(_QUOTAS, rng.randint(1, 3))
        return {x: rng.choice([cost(), {user: cost() for user in users}]) for x in names}

    def _spec(self, kind):
        dates = {"from": self._rng.choice([5, 20]), "until": self._rng.choice([30, 90])}
        some = {key: x for key, x in dates.items() if self._is_dated and self._rng.random() < 0.2}
        return super()._spec(kind) | some

    def _options(self):
        options = super()._options()
        if self._is_dated:
            options["epoch"] = options.get("epoch", {}) | {"every": "10s"}
        return options


class QuotaMix(WithQuotas, Mix):
    pass


class QuotaLineMix(WithQuotas, LineMix):
    pass


class WithLearning:
    """Makes a mix's pool learn, until an edit says otherwise. Its days last half a minute."""

    def __init__(self, rng, *others):
        self._clock = rng.choice([0, 0, 14, 31])
        super().__init__(rng, *others)
        options = self.definition["options"]
        options |= {"learn": True, "epoch": options["epoch"] | {"every": "30s"}}

    def _record(self):
        rng = self._rng
        if rng.random() > 0.22:
            return super()._record()
        before = max(self._clock, getattr(self, "_now", 0), getattr(self, "_time", 0))
        self._clock = self._now = self._time = before + rng.choice([0.05, 0.3, 1, 2, 6])
        clock = {"id": "clock", "source": "clock", "at": self._clock}
        if before // 30 < self._clock // 30 and rng.random() < 0.8:
            return clock | {"command": "new_epoch"}
        return clock | {"command": "advance", "after_gap": rng.random() < 0.08}

    def _options(self):
        options, rng = super()._options(), self._rng
        every = rng.choice(["30s"] * 9 + ["20s"])
        epoch = options.get("epoch", {}) | {"every": every}
        return options | {"epoch": epoch, "learn": rng.random() < 0.9}


def as_toml(definition):
    """A definition in the form of a log's JSON, as the configuration of the pool `p`."""

    def inline(value):
        if not isinstance(value, dict):
            return json.dumps(value)
        return "{" + ", ".join(f"{json.dumps(key)} = {inline(x)}" for key, x in value.items()) + "}"

    keys = {**definition.get("options", {}), "users": definition.get("users", {})}
    keys["quotas"] = definition.get("quotas", {})
    sections = {"limits": keys.pop("limits", {}), "pools.p": keys}
    return "".join(
        f"[{name}]\n" + "".join(f"{key} = {inline(x)}\n" for key, x in section.items())
        for name, section in sections.items()
    )
