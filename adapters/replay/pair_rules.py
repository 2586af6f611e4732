"""How `--forbid` and `--keep` change a problem, and what is said of the pairs that do not fit."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence

from adapters.files.spelling import Spellings, folded
from adapters.files.text import TextFile
from adapters.replay.pairs import Pair
from allocator.errors import listed, quote
from allocator.offline.problem import Problem
from allocator.offline.shortages import Unkept
from allocator.valuations.specs import Budget, Linear, TopK

_BETWEEN_NAMES = re.compile(r"[,;|/\n]")


class PairFile:
    """One file's pairs. Their ids may be spread over epochs and pools."""

    def __init__(self, file: TextFile, pairs: list[Pair]) -> None:
        self.file, self._pairs = file, pairs
        self._by_id: dict[str, list[Pair]] = defaultdict(list)
        for pair in pairs:
            self._by_id[folded(pair.id)].append(pair)
        # The pairs whose arrival has been met, and those whose user was known there too.
        self._met, self._whole = set[Pair](), set[Pair]()
        self._respelt: dict[Pair, Pair] = {}
        # The log's own names, folded, by which a cell that lists several is told.
        self._log_ids, self._log_users = set[str](), set[str]()

    def matches(self, problem: Problem) -> Iterator[tuple[int, Pair]]:
        """Each of the problem's arrivals that a pair names, and the pair in the log's spelling.

        Such a file is often typed apart from the log, so any spelling counts that fits one name.
        """
        known = {*problem.users, *problem.idle}
        users, ids = Spellings(known), Spellings(problem.ids)
        self._log_ids.update(map(folded, problem.ids))
        self._log_users.update(map(folded, known))
        for index, id in enumerate(problem.ids):
            for pair in self._by_id.get(folded(id), ()):
                if pair.pool not in ("", problem.pool) or ids.usual(pair.id) != id:
                    continue
                user = usual if (usual := users.usual(pair.user)) in known else pair.user
                self._met.add(pair)
                if user in known:
                    self._whole.add(pair)
                if (as_in_log := pair._replace(id=id, user=user)) != pair:
                    self._respelt[pair] = as_in_log
                yield index, as_in_log

    def warn_of_unmatched(self, is_whole_log: bool, needs_users: bool) -> None:
        """Warn of the pairs that named nothing, and of those that were spelt another way."""
        if self._respelt:
            pair, count = min(self._respelt), len(self._respelt)
            one, other = (
                f"{quote(x.id)} with {quote(x.user)}" for x in (pair, self._respelt[pair])
            )
            self.file.warn(pair.line, f"{one} is taken for {other}; {count:,} such pair(s) in all")
        if lists := [x for x in self._pairs if x not in self._whole and self._is_list(x)]:
            self.file.doubt(
                lists[0].line,
                f"{quote(lists[0].id)} with {quote(lists[0].user)} seems to list several pairs, "
                f"and none of them counts; give each a row of its own ({len(lists):,} such in all)",
            )
        matched = self._whole if needs_users else self._met
        missed = [x for x in self._pairs if x not in matched and (is_whole_log or x in self._met)]
        if missed:
            causes = (
                f"no user {quote(x.user)}" if x in self._met else f"no arrival {quote(x.id)}"
                for x in missed
            )
            problem = (
                f"{len(missed):,} of {len(self._pairs):,} pair(s) do not count, as the log has"
            )
            say = self.file.warn if matched else self.file.doubt
            say(missed[0].line, f"{problem} {listed(dict.fromkeys(causes))}")

    def _is_list(self, pair: Pair) -> bool:
        return _lists(pair.id, self._log_ids) or _lists(pair.user, self._log_users)


def _lists(cell: str, names: set[str]) -> bool:
    """Whether a cell is none of these folded names, but a list with some of them."""
    if folded(cell) in names:
        return False
    if len(parts := _BETWEEN_NAMES.split(cell)) > 1:
        return any(folded(part) in names for part in parts)
    # A single name may have spaces, and share one word with another.
    return sum(folded(word) in names for word in cell.split()) > 1


def apply_pairs(
    problem: Problem, forbidden: Sequence[PairFile], kept: Sequence[PairFile]
) -> list[Unkept]:
    """Take out the forbidden pairs and note the kept ones. Returns those that are dropped."""
    barred = {(index, pair.user) for each in forbidden for index, pair in each.matches(problem)}
    for index, user in barred:
        problem.offers[index].pop(user, None)
    dropped, idle = dict[Unkept, None](), set(problem.idle)
    for each in kept:
        offerless = []
        for index, pair in each.matches(problem):
            user, offers = pair.user, problem.offers[index]
            is_gone = user in idle and pair.has_gained
            why = (
                "it is forbidden"
                if (index, user) in barred
                else _bar(problem, index, user, is_gone)
            )
            if why:
                dropped[Unkept(pair.id, user, why)] = None
                continue
            if user in problem.idle:
                problem.users[user] = problem.idle.pop(user)
            if user not in offers:
                offers[user] = 0.0
                offerless.append(f"{quote(pair.id)} with {quote(user)}")
            problem.kept.setdefault(index, set()).add(user)
        if offerless:
            words = f"{len(offerless):,} kept pair(s) have no offer, and so gain nothing"
            each.file.warn(0, f"{words}: {listed(offerless)}")
    return list(dropped)


def _bar(problem: Problem, index: int, user: str, has_lost_all_offers: bool) -> str | None:
    """Why a kept pair cannot stand, whatever else is kept."""
    valuation = problem.users.get(user) or problem.idle.get(user)
    if valuation is None or valuation.capacity == 0 or has_lost_all_offers:
        return "the user is gone"
    if user in problem.offers[index]:
        return None
    if user in problem.refused.get(index, ()):
        return "the log forbids it, by an offer of 0 or otherwise"
    # Nothing says what it would cost, and the other valuations have no value for an offer of 0.
    can_be_free = isinstance(valuation, Linear | Budget | TopK) and not problem.quotas
    return None if can_be_free else "it has no offer"
