"""The publications that a pool's results become."""

from collections.abc import Container, Iterable
from itertools import groupby

import msgspec

from adapters.bus.protocol import Publication
from adapters.bus.topics import PoolTopics
from adapters.journal.entries import Commanded, Decided, Entry, Queued, Settled, decode_decision
from allocator.messages.arrivals import Rejection, Waiting, winners_of
from allocator.messages.certificates import Certificate
from allocator.messages.control import Change, Control, Decline, SetRevision

_encode = msgspec.json.Encoder().encode


class Outgoing:
    """Turns a pool's decisions, answers and certificates into publications on their topics."""

    def __init__(self, topics: PoolTopics) -> None:
        self.topics = topics
        self.route_by_user = False

    def decisions(self, encoded: list[bytes], batched: bool) -> list[Publication]:
        """Publications for encoded decisions: singly, or one array a topic if they were a batch."""
        if not batched:
            return [Publication(topic, each) for each in encoded for topic in self._topics_of(each)]
        by_topic = {self.topics.decisions: encoded}
        if self.route_by_user and encoded:
            by_topic = {}
            for decision in encoded:
                for topic in self._topics_of(decision):
                    by_topic.setdefault(topic, []).append(decision)
        return [Publication(topic, as_array(some)) for topic, some in by_topic.items()]

    def waiting(self, id: str) -> Publication:
        """The publication which says that an arrival is in the waiting line."""
        return Publication(self.topics.waiting, _encode(Waiting(id, self.topics.pool)))

    def change(self, answer: Change) -> Publication:
        return Publication(self.topics.changes, _encode(answer))

    def rejection(self, rejection: Rejection) -> Publication:
        return Publication(self.topics.rejections, _encode(rejection))

    def final(self, certificate: Certificate) -> Publication:
        """The publication of an ended epoch's last certificate."""
        return Publication(self.topics.epochs, _encode(certificate))

    def certificate(self, certificate: Certificate) -> Publication:
        """The publication of the current certificate, which is retained for new subscribers."""
        return Publication(self.topics.certificate, _encode(certificate), retain=True)

    def again(self, entries: Iterable[Entry], waiting: Container[str]) -> list[Publication]:
        """What was published for entries that the broker may never have got.

        Of the arrivals that joined the line, only those still `waiting` are announced again.
        """
        publications = []
        for batch, group in groupby(entries, lambda entry: getattr(entry, "batch", None)):
            if batch is not None:
                encoded = [bytes(entry.decision) for entry in group if isinstance(entry, Decided)]
                publications += self.decisions(encoded, batched=bool(batch))
                continue
            for entry in group:
                if isinstance(entry, Commanded) and _is_answered(entry.command):
                    publications.append(self.change(entry.answer))
                elif isinstance(entry, Settled):
                    publications.append(self.final(entry.witness.certificate))
                if (id := _joined_as(entry)) is not None and id in waiting:
                    publications.append(self.waiting(id))
        return publications

    def _topics_of(self, decision: bytes) -> list[str]:
        winners = winners_of(decode_decision(decision)) if self.route_by_user else []
        return [self.topics.decisions_of(each.user) for each in winners] or [self.topics.decisions]


def _joined_as(entry: Entry) -> str | None:
    """The id under which an entry may have put an arrival into the line."""
    if isinstance(entry, Commanded) and isinstance(entry.command, Decline):
        return entry.command.id
    return entry.arrival.id if isinstance(entry, Queued) else None


def _is_answered(command: Control) -> bool:
    """Nobody asked for what the clock or an upgrade did, so it gets no answer."""
    return command.source != "clock" and not isinstance(command, SetRevision)


def as_array(encoded: Iterable[bytes]) -> bytes:
    """Join values that are already JSON into a JSON array."""
    return b"[%s]" % b",".join(encoded)
