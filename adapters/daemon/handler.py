"""From a message to its changes in a pool's state, and to its answers."""

import asyncio
import codecs
import functools
import logging
from typing import Final, final

import msgspec

from adapters.bus.protocol import Delivery, Publication
from adapters.bus.topics import may_respond_on
from adapters.config.schema import Mqtt
from adapters.daemon.committer import Committer, Transaction
from adapters.daemon.journaled import JournaledEngine
from adapters.daemon.outgoing import Outgoing, as_array
from adapters.daemon.queues import Answer, Call
from adapters.logs import Throttled
from allocator.engine.steps import Duplicate
from allocator.errors import Rejected, quote
from allocator.messages.arrivals import Rejection, Waiting
from allocator.messages.control import Decline
from allocator.messages.decoding import Decoder, frees_a_slot
from allocator.messages.limits import Limits

log = logging.getLogger(__name__)

_ECHOED_BYTES: Final = 256
# Keep-alives, health checks and other pools get a turn this often.
_RECORDS_PER_TURN: Final = 256
# The brackets that make a decision an array of one.
_BRACKET_BYTES: Final = 2


@final
class _Answers:
    """The answers to one message, gathered as its records are handled."""

    def __init__(self) -> None:
        self.is_batch = False
        self.in_order: list[Answer] = []
        self.decisions: list[bytes] = []
        # Those decisions, and among them the ones for waiting arrivals that the message led to.
        self.published: list[bytes] = []
        # Changes, rejections and notices of waiting, which each go out alone.
        self.others: list[Publication] = []
        # The ids of its declines, each of which may now be waiting.
        self.declines: list[str] = []

    def add_decision(self, encoded: bytes) -> None:
        self.in_order.append(encoded)
        self.decisions.append(encoded)
        self.published.append(encoded)


@final
class MessageHandler:
    """Leads each record of a pool's messages through the decoder and the engine."""

    def __init__(self, pool: str, committer: Committer, outgoing: Outgoing, mqtt: Mqtt) -> None:
        self.decoder = Decoder(Limits())
        self.warnings = Throttled(log)
        self._pool, self._committer, self._outgoing, self._mqtt = pool, committer, outgoing, mqtt
        self._records = 0

    async def handle(self, transaction: Transaction, messages: list[Delivery | Call]) -> None:
        """Handle the messages in order, and add their changes and answers to the transaction."""
        tally, waiting = transaction.tally, transaction.state.engine.dispatch.waiting.by_id
        for message in messages:
            answers, decided_before = _Answers(), len(tally.decisions)
            records, is_control = self._records_of(transaction, message, answers)
            is_retained = isinstance(message, Delivery) and message.retained
            batch = transaction.state.engine.epoch.seq + 1 if answers.is_batch else 0
            for record in records:
                self._records += 1
                if not self._records % _RECORDS_PER_TURN:
                    await asyncio.sleep(0)
                seq = self._record(transaction, record, is_control, is_retained, batch, answers)
                if seq:
                    tally.duplicates += 1
                    answers.add_decision(await self._earlier(transaction, seq))
                if waiting:
                    answers.published += await self._served(transaction)
            for id in answers.declines:
                if id in waiting:
                    transaction.publications.append(self._outgoing.waiting(id))
            tally.waits.append((message.received_at, len(tally.decisions) - decided_before))
            is_decided = not is_control and (bool(answers.decisions) or not answers.others)
            self._answer(transaction, message, answers, answers.is_batch and is_decided)

    async def serve(self, transaction: Transaction) -> None:
        """Make and publish the decisions that the clock or the configuration has led to."""
        served = await self._served(transaction)
        transaction.publications += self._outgoing.decisions(served, batched=False)

    async def _served(self, transaction: Transaction) -> list[bytes]:
        served: list[bytes] = []
        while (made := transaction.state.serve()) is not None:
            transaction.tally.decisions.append(made[0])
            served.append(made[1])
            self._records += 1
            if not self._records % _RECORDS_PER_TURN:
                await asyncio.sleep(0)
        return served

    def _records_of(
        self, transaction: Transaction, message: Delivery | Call, answers: _Answers
    ) -> tuple[list[bytes], bool]:
        """The message's records, and whether it is for control. A rejected message has none."""
        try:
            is_control = message.is_control if isinstance(message, Call) else self._route(message)
            records, answers.is_batch = self.decoder.split(message.payload)
        except Rejected as error:
            self._reject(transaction, error, message.payload, answers)
            return [], False
        return records, is_control

    def _route(self, delivery: Delivery) -> bool:
        topics = self._outgoing.topics
        if delivery.topic == topics.arrivals:
            return False
        if delivery.topic != topics.control:
            cause = "the session may hold a subscription from before mqtt.prefix was changed"
            if delivery.topic.replace(".", "/").startswith(topics.arrivals.replace(".", "/")[:-9]):
                cause = "this broker, like RabbitMQ, turns `.` into `/`; take it out of mqtt.prefix"
            problem = f"it came on the foreign topic {quote(delivery.topic)}; {cause}"
            raise Rejected("foreign_topic", problem, self._id_in(delivery.payload))
        if not self._mqtt.control:
            problem = "control messages are off; mqtt.control = true turns them on"
            raise Rejected("control_disabled", problem, self._id_in(delivery.payload))
        return True

    def _record(
        self,
        transaction: Transaction,
        record: bytes,
        is_control: bool,
        is_retained: bool,
        batch: int,
        answers: _Answers,
    ) -> int:
        """Answer one record; or for a repeated arrival, give the `seq` of its decision."""
        state: JournaledEngine = transaction.state
        try:
            fields = self.decoder.fields(record)
            if is_control or frees_a_slot(fields):
                command = self.decoder.to_control(fields)
                if is_retained and state.engine.answers.find(command.id) is None:
                    raise _never_applied(command.id)
                answers.others.append(change := self._outgoing.change(state.command(command)))
                answers.in_order.append(change.payload)
                if isinstance(command, Decline):
                    answers.declines.append(command.id)
                return 0
            arrival = self.decoder.to_arrival(fields)
            if is_retained and not state.engine.knows(arrival.id):
                raise _never_applied(arrival.id)
            most_bytes = self._committer.outbox.max_payload_bytes - _BRACKET_BYTES
            decided = state.arrive(arrival, batch, most_bytes)
        except Rejected as error:
            self._reject(transaction, error, record, answers)
            return 0
        if isinstance(decided, Duplicate):
            if decided.seq is None:
                transaction.tally.duplicates += 1
                self._say_waiting(arrival.id, answers)
            return decided.seq or 0
        proposal, encoded = decided
        if proposal.waits:
            self._say_waiting(arrival.id, answers)
            return 0
        transaction.tally.decisions.append(proposal.decision)
        answers.add_decision(encoded)
        if not proposal.bids and state.engine.roster.lacks_kind(arrival.kind):
            transaction.tally.unknown_kinds += 1
            self.warnings.warn(
                f"pool {self._pool!r} gave {quote(arrival.id)} to nobody: the catalog has no kind "
                f'{quote(arrival.kind)}. unknown_kinds = "reject" refuses such arrivals'
            )
        return 0

    def _say_waiting(self, id: str, answers: _Answers) -> None:
        answers.others.append(self._outgoing.waiting(id))
        answers.in_order.append(Waiting(id, self._pool))

    async def _earlier(self, transaction: Transaction, seq: int) -> bytes:
        uncommitted = transaction.tally.decisions
        if uncommitted and seq >= uncommitted[0].seq:
            return msgspec.json.encode(uncommitted[seq - uncommitted[0].seq])
        return await self._committer.read_decision(seq)

    def _answer(
        self, transaction: Transaction, message: Delivery | Call, answers: _Answers, as_one: bool
    ) -> None:
        transaction.publications += answers.others
        transaction.publications += self._outgoing.decisions(answers.published, as_one)
        if isinstance(message, Call):
            transaction.on_commit.append(functools.partial(_reply, message, answers))
            return
        if message.response_topic is not None:
            payloads = [each.payload for each in answers.others]
            payloads += [as_array(answers.decisions)] if as_one else answers.decisions
            transaction.publications += self._responses(message, payloads)
        transaction.causes.append(message)

    def _reject(
        self, transaction: Transaction, error: Rejected, record: bytes, answers: _Answers
    ) -> None:
        rejection = rejection_of(self._pool, error, record)
        transaction.tally.rejections.append(rejection)
        answers.in_order.append(rejection)
        answers.others.append(self._outgoing.rejection(rejection))
        about = "a message" if error.id is None else quote(error.id)
        self.warnings.warn(f"pool {self._pool!r} rejected {about}: {error.reason}: {error.message}")

    def _id_in(self, payload: bytes) -> str | None:
        try:
            records, is_batch = self.decoder.split(payload)
            id = None if is_batch else self.decoder.fields(records[0]).get("id")
        except Rejected:
            return None
        return self.decoder.id_if_valid(id)

    def _responses(self, delivery: Delivery, payloads: list[bytes]) -> list[Publication]:
        topic = delivery.response_topic or ""
        if not may_respond_on(topic, self._mqtt.prefix, self._mqtt.response_prefix):
            self._committer.statistics.dropped_responses += 1
            self.warnings.warn(f"pool {self._pool!r} will not answer on the topic {quote(topic)}")
            return []
        return [Publication(topic, each, False, delivery.correlation, True) for each in payloads]


def rejection_of(pool: str, error: Rejected, record: bytes) -> Rejection:
    """The answer to a record that was refused, with the start of that record."""
    # The incremental decoder leaves out a character that the cut would break.
    echo = codecs.getincrementaldecoder("utf-8")("replace").decode(record[:_ECHOED_BYTES])
    return Rejection(pool, error.id, error.reason, error.message, echo)


def _never_applied(id: str) -> Rejected:
    problem = "a retained message comes again at every connection, so a new one is never applied"
    return Rejected("retained", problem, id)


def _reply(call: Call, answers: _Answers) -> None:
    if not call.reply.done():  # The caller may have gone.
        call.reply.set_result((answers.is_batch, answers.in_order))
