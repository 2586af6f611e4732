"""What quotas keep across epochs: the open slots, and what flights have used."""

from typing import Final, final

from msgspec.structs import replace
from mypy_extensions import mypyc_attr

from allocator.messages.control import Start, StoredUse
from allocator.messages.quotas import CONCURRENCY
from allocator.quotas.accounts import Charge, QuotaAccount, Use
from allocator.quotas.terms import CONCURRENCY_TERMS, QuotaTerms, Terms


@final
@mypyc_attr(acyclic=True)
class Slot:
    """A win that is not yet released, with what it holds of each amount."""

    def __init__(self, user: str, held: list[tuple[Use, float]]) -> None:
        self.user: Final = user
        self.held: Final = held


@final
class Ledger:
    """Keeps each `Use` that outlasts epochs. Every slot counts towards its user's concurrency."""

    def __init__(self, quotas: QuotaTerms, start: Start) -> None:
        """What `start` has of a quota that is gone, or that now counts otherwise, is left out."""
        self.slots: Final[dict[str, list[Slot]]] = {}
        self.slot_count = 0
        # By quota, and then by user or None.
        self._uses: Final[dict[str, dict[str | None, Use]]] = {CONCURRENCY: {}}
        for stored in start.quota_use:
            terms = quotas.by_name.get(stored.quota)
            if terms is None or terms.is_shared != (stored.user is None):
                continue
            if terms.renews == stored.renews != "epoch":
                use = self._uses.setdefault(terms.name, {})[stored.user] = Use(terms)
                use.total.high, use.total.low = stored.total
                use.adjusted = stored.adjusted
        for id, users in start.open_slots.items():
            for user in users:
                self._reopen(id, user, start.slot_charges.get(id, {}).get(user, {}))

    def restate(self, start: Start) -> Start:
        """`start` with the slots and the uses as they stand."""
        stored: list[StoredUse] = []
        names: dict[Use, str] = {}
        for name in sorted(self._uses.keys() - {CONCURRENCY}):
            uses = self._uses[name]
            for user in sorted(uses, key=str):
                use = uses[user]
                names[use] = name
                if use.total.value() or use.slots or use.adjusted is not None:
                    total = use.total.dump()
                    stored.append(StoredUse(name, user, use.terms.renews, total, use.adjusted))
        charges: dict[str, dict[str, dict[str, float]]] = {}
        for id, slots in self.slots.items():
            for slot in slots:
                if held := sorted([(names[use], x) for use, x in slot.held if use in names]):
                    charges.setdefault(id, {})[slot.user] = dict(held)
        users = {id: [slot.user for slot in slots] for id, slots in self.slots.items()}
        return replace(start, open_slots=users, quota_use=stored, slot_charges=charges)

    def use_of(self, terms: Terms, holder: str | None) -> Use:
        """What is used of an amount. A fresh one is kept only once its account is."""
        uses = self._uses.get(terms.name)
        return (None if uses is None else uses.get(holder)) or Use(terms)

    def keep(self, account: QuotaAccount) -> None:
        """Let an account's use outlast the epoch, if its quota does."""
        if account.terms.renews != "epoch":
            self._uses.setdefault(account.terms.name, {})[account.holder] = account.use

    def follow(self, name: str, terms: Terms | None) -> None:
        """Take up a quota's new terms. A new amount also replaces an adjusted one."""
        uses = self._uses.get(name, {})
        for holder, use in uses.items():
            if terms is None or not use.terms.counts_as(terms):
                del self._uses[name]
                return
            if terms.amount_of(holder) != use.terms.amount_of(holder):
                use.adjusted = None
            use.terms = terms

    def held_by(self, user: str) -> int:
        """How many slots the user holds."""
        use = self._uses[CONCURRENCY].get(user)
        return 0 if use is None else use.slots

    def holders(self, id: str) -> list[str]:
        """The users who hold a slot for the arrival with this id."""
        return [slot.user for slot in self.slots.get(id, [])]

    def open(self, id: str, user: str, charges: list[Charge]) -> None:
        """Open a slot, which holds those of a win's charges that renew on release."""
        held: list[tuple[Use, float]] = []
        for charge in charges:
            account = charge.account
            if account.is_released and account.terms is not CONCURRENCY_TERMS:
                held.append((account.use, charge.amount))
        for use, amount in held:
            use.total.add(amount)
        self._add_slot(id, user, held)

    def release(self, id: str, only: str | None) -> list[Slot]:
        """Free the slots that an arrival holds, or with `only`, that user's alone."""
        freed: list[Slot] = []
        kept: list[Slot] = []
        for slot in self.slots.get(id, []):
            (freed if only is None or slot.user == only else kept).append(slot)
        for slot in freed:
            self.slot_count -= 1
            for use, amount in slot.held:
                use.slots -= 1
                use.total.add(-amount)
                if not use.slots:  # So that no rounding builds up.
                    use.total.high = use.total.low = 0.0
        if kept:
            self.slots[id] = kept
        elif freed:
            del self.slots[id]
        return freed

    def _reopen(self, id: str, user: str, charges: dict[str, float]) -> None:
        held: list[tuple[Use, float]] = []
        for name, amount in charges.items():
            uses = self._uses.get(name, {})
            use = uses.get(None) or uses.get(user)
            if use is not None and use.terms.is_released:
                held.append((use, amount))
        self._add_slot(id, user, held)

    def _add_slot(self, id: str, user: str, held: list[tuple[Use, float]]) -> None:
        counts = self._uses[CONCURRENCY]
        count = counts.get(user) or counts.setdefault(user, Use(CONCURRENCY_TERMS))
        count.total.add(1.0)
        held.append((count, 1.0))
        for use, _ in held:
            use.slots += 1
        self.slots.setdefault(id, []).append(Slot(user, held))
        self.slot_count += 1
