"""From a delivered message to its changes in the ledger and its answers on the bus."""

import asyncio
import codecs
import logging
from collections.abc import Iterable
from itertools import groupby, islice
from typing import NamedTuple

import msgspec

from adapters.bus.protocol import Delivery, Publication
from adapters.bus.topics import PoolTopics, may_respond_on
from adapters.config.schema import Mqtt
from adapters.daemon.keeper import Keeper, Transaction
from adapters.daemon.ledger import ENTRIES_PER_BLOCK
from adapters.journal.entries import Commanded, Decided, Entry, Settled, decode_decision
from adapters.logs import Throttled
from allocator.engine.engine import Duplicate
from allocator.errors import Rejected, quote
from allocator.messages.arrivals import Rejection
from allocator.messages.certificates import Certificate
from allocator.messages.control import Change
from allocator.messages.decoding import Decoder
from allocator.messages.limits import Limits

log = logging.getLogger(__name__)

_ECHOED_BYTES = 256
# Keep-alives, health checks and other pools get a turn this often.
_RECORDS_PER_TURN = 256
# Arrays repay their making only for so many arrivals, and only where users recur among them.
FEWEST_TOGETHER = 64

_encode = msgspec.json.Encoder().encode


class _Message(NamedTuple):
    delivery: Delivery
    records: list[bytes]
    batched: bool


class Answers:
    def __init__(self, pool: str, keeper: Keeper, mqtt: Mqtt) -> None:
        self.topics = PoolTopics(mqtt.prefix, pool)
        self.route_by_user = False
        self.decoder = Decoder(Limits())
        self.warnings = Throttled(log)
        self._pool, self._keeper, self._mqtt = pool, keeper, mqtt
        self._records = 0

    async def answer(self, transaction: Transaction, deliveries: list[Delivery]) -> None:
        """In order. Ordinary messages that follow each other are tried as one run."""
        run: list[_Message] = []
        records = 0
        for delivery in deliveries:
            message = self._ordinary(delivery)
            if message is None or records + len(message.records) > ENTRIES_PER_BLOCK:
                await self._answer_run(transaction, run)
                run, records = [], 0
            if message is None:
                await self._answer(transaction, delivery)
            else:
                run.append(message)
                records += len(message.records)
        await self._answer_run(transaction, run)

    def decisions(self, encoded: list[bytes], batched: bool) -> list[Publication]:
        if not batched:
            return [Publication(self._topic_of(decision), decision) for decision in encoded]
        by_topic = {self.topics.decisions: encoded}
        if self.route_by_user and encoded:
            by_topic = {}
            for decision in encoded:
                by_topic.setdefault(self._topic_of(decision), []).append(decision)
        return [Publication(topic, b"[%s]" % b",".join(some)) for topic, some in by_topic.items()]

    def change(self, answer: Change) -> Publication:
        return Publication(self.topics.changes, _encode(answer))

    def final(self, certificate: Certificate) -> Publication:
        return Publication(self.topics.epochs, _encode(certificate))

    def certificate(self, certificate: Certificate) -> Publication:
        return Publication(self.topics.certificate, _encode(certificate), retain=True)

    def again(self, entries: Iterable[Entry]) -> list[Publication]:
        """What was published for entries that the broker may never have got."""
        publications = []
        for batch, group in groupby(entries, lambda entry: getattr(entry, "batch", None)):
            if batch is not None:
                encoded = [bytes(entry.decision) for entry in group if isinstance(entry, Decided)]
                publications += self.decisions(encoded, batched=bool(batch))
                continue
            for entry in group:
                if isinstance(entry, Commanded) and entry.command.source != "clock":
                    publications.append(self.change(entry.answer))
                elif isinstance(entry, Settled):
                    publications.append(self.final(entry.witness.certificate))
        return publications

    def _topic_of(self, decision: bytes) -> str:
        if self.route_by_user:
            return self.topics.decisions_of(decode_decision(decision).user)
        return self.topics.decisions

    def _ordinary(self, delivery: Delivery) -> _Message | None:
        """None unless it holds arrivals, and asks for no response of its own."""
        is_special = delivery.retained or delivery.response_topic is not None
        if is_special or delivery.topic != self.topics.arrivals:
            return None
        try:
            return _Message(delivery, *self.decoder.split(delivery.payload))
        except Rejected:
            return None

    async def _answer_run(self, transaction: Transaction, run: list[_Message]) -> None:
        if self._arrivals_together(transaction, run):
            await asyncio.sleep(0)
        else:
            for message in run:
                await self._arrivals(transaction, message)
        transaction.causes += [message.delivery for message in run]

    async def _answer(self, transaction: Transaction, delivery: Delivery) -> None:
        publications = transaction.publications
        first_answer = len(publications)
        try:
            if delivery.retained:
                message = (
                    "a retained message comes again at every connection, so it is never applied"
                )
                raise Rejected("retained", message, self._id_in(delivery.payload))
            if delivery.topic == self.topics.arrivals:
                split = self.decoder.split(delivery.payload)
                await self._arrivals(transaction, _Message(delivery, *split))
            elif delivery.topic == self.topics.control:
                self._control(transaction, delivery)
            # Anything else is from a subscription that the session kept under an old prefix.
        except Rejected as error:
            self._reject(transaction, error, delivery.payload)
        if delivery.response_topic is not None:
            publications += self._responses(delivery, publications[first_answer:])
        transaction.causes.append(delivery)

    def _arrivals_together(self, transaction: Transaction, run: list[_Message]) -> bool:
        """As `_arrivals` on each; or False, with nothing decided."""
        ledger, tally = transaction.ledger, transaction.tally
        records: list[bytes] = []
        batches: list[int] = []
        for _, some, batched in run:
            batches += [ledger.engine.epoch.seq + 1 + len(records) if batched else 0] * len(some)
            records += some
        fewest = max(FEWEST_TOGETHER, len(ledger.engine.epoch.valuations) // 2)
        if not fewest <= len(records) <= ENTRIES_PER_BLOCK:
            return False
        arrivals = self.decoder.plain_arrivals(records)
        outcome = arrivals and ledger.arrive_together(arrivals, batches)
        if not outcome:
            return False
        tally.decisions += outcome[0]
        encoded = iter(outcome[1])
        for delivery, some, batched in run:
            tally.waits.append((delivery.received_at, len(some)))
            transaction.publications += self.decisions(list(islice(encoded, len(some))), batched)
        return True

    async def _arrivals(self, transaction: Transaction, message: _Message) -> None:
        delivery, records, batched = message
        ledger, tally = transaction.ledger, transaction.tally
        batch = ledger.engine.epoch.seq + 1 if batched else 0
        decided_before, encoded = len(tally.decisions), []
        for record in records:
            self._records += 1
            if not self._records % _RECORDS_PER_TURN:
                await asyncio.sleep(0)
            try:
                outcome = ledger.arrive(self.decoder.arrival(record), batch)
            except Rejected as error:
                self._reject(transaction, error, record)
                continue
            if isinstance(outcome, Duplicate):
                tally.duplicates += 1
                encoded.append(await self._earlier(transaction, outcome.seq))
            else:
                tally.decisions.append(outcome[0])
                encoded.append(outcome[1])
        tally.waits.append((delivery.received_at, len(tally.decisions) - decided_before))
        transaction.publications += self.decisions(encoded, batched)

    async def _earlier(self, transaction: Transaction, seq: int) -> bytes:
        uncommitted = transaction.tally.decisions
        if uncommitted and seq >= uncommitted[0].seq:
            return _encode(uncommitted[seq - uncommitted[0].seq])
        return await self._keeper.recall(seq)

    def _control(self, transaction: Transaction, delivery: Delivery) -> None:
        if not self._mqtt.control:
            message = "control messages are off; mqtt.control = true turns them on"
            raise Rejected("control_disabled", message, self._id_in(delivery.payload))
        for record in self.decoder.split(delivery.payload)[0]:
            try:
                command = self.decoder.to_control(self.decoder.fields(record))
                answer = transaction.ledger.command(command)
            except Rejected as error:
                self._reject(transaction, error, record)
            else:
                transaction.publications.append(self.change(answer))

    def _reject(self, transaction: Transaction, error: Rejected, record: bytes) -> None:
        # The incremental decoder leaves out a character that the cut would break.
        echo = codecs.getincrementaldecoder("utf-8")("replace").decode(record[:_ECHOED_BYTES])
        rejection = Rejection(self._pool, error.id, error.reason, error.message, echo)
        transaction.tally.rejections.append(rejection)
        transaction.publications.append(Publication(self.topics.rejections, _encode(rejection)))
        about = "a message" if error.id is None else quote(error.id)
        self.warnings.warn(f"pool {self._pool!r} rejected {about}: {error.reason}: {error.message}")

    def _id_in(self, payload: bytes) -> str | None:
        try:
            self.decoder.check_size(len(payload))
            return self.decoder.id_if_any(self.decoder.fields(payload))
        except Rejected:
            return None

    def _responses(self, delivery: Delivery, answers: list[Publication]) -> list[Publication]:
        topic = delivery.response_topic or ""
        if not may_respond_on(topic, self._mqtt.prefix, self._mqtt.response_prefix):
            self._keeper.statistics.dropped_responses += 1
            self.warnings.warn(f"pool {self._pool!r} will not answer on the topic {quote(topic)}")
            return []
        payloads = [each.payload for each in answers if not each.payload.startswith(b"[")]
        # A batch routed by user has several arrays, but its sender gets one.
        if arrays := [each.payload[1:-1] for each in answers if each.payload.startswith(b"[")]:
            payloads.append(b"[%s]" % b",".join(arrays))
        return [Publication(topic, each, False, delivery.correlation, True) for each in payloads]
