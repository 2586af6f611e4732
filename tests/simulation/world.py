"""A broker, a disk and a solver that fail as a seed says, on a clock that skips every wait."""

import asyncio
import contextlib
import functools
import selectors

from adapters.bus.address import Broker, Listen
from adapters.bus.link import Link
from adapters.bus.protocol import BusError, Delivery
from adapters.journal.protocol import JournalError
from adapters.solver.jobs import Result
from adapters.solver.runner import JobRunner


class Clock(selectors.SelectSelector):
    def __init__(self):
        super().__init__()
        self.now = 1000.0

    def select(self, timeout=None):
        assert timeout is not None, "every task waits, and no timer is set"
        self.now += timeout + 1e-7
        return []


class Life:
    """One run of the daemon. Once it is over, nothing that the daemon does has any effect."""

    def __init__(self, rng, fault_rate):
        self.rng, self.fault_rate = rng, fault_rate
        self.over = asyncio.Event()

    def unlucky(self, weight=1.0):
        return self.rng.random() < self.fault_rate * weight

    def step(self):
        """A crash may come between any two steps. Returns whether the daemon still lives."""
        if self.unlucky(0.15):
            self.over.set()
        return not self.over.is_set()

    async def pause(self):
        await asyncio.sleep(self.delay())
        if not self.step():
            await asyncio.Future()

    def delay(self):
        return self.rng.choice([0, 0.001, 0.01, 0.1])


class Disk:
    def __init__(self):
        self.blocks, self.notes, self.first = [], {}, 1


class Store:
    """One pool's journal, and the store that holds it."""

    def __init__(self, disk, life):
        self._disk, self._life = disk, life

    async def journal(self, pool):
        return self

    async def span(self):
        return self._disk.first, len(self._disk.blocks)

    async def append(self, blocks):
        if blocks[0].position != len(self._disk.blocks) + 1:
            raise JournalError("out of order")
        await self._write(lambda: self._disk.blocks.extend(blocks))

    async def read(self, first, last):
        await self._life.pause()
        return self._disk.blocks[max(first, self._disk.first) - 1 : last][:3]

    async def find(self, seq):
        held = self._disk.blocks[self._disk.first - 1 :]
        return next((block for block in held if block.last_seq >= seq), None)

    async def prune(self, before):
        await self._write(lambda: setattr(self._disk, "first", before))

    async def put(self, name, note):
        torn = name == "snapshot" and self._life.unlucky(5)
        await self._write(lambda: self._disk.notes.update({name: note[:-9] if torn else note}))

    async def get(self, name):
        return self._disk.notes.get(name)

    async def _write(self, effect):
        """A crash in the first pause loses the unsynced write. A failure may hide a success."""
        await self._life.pause()
        if self._life.unlucky(0.2):
            raise JournalError("the write failed")
        effect()
        await self._life.pause()
        if self._life.unlucky(0.2):
            raise JournalError("the write failed, or so it seemed")


class Solver:
    def __init__(self, store, life):
        self._runner, self._life = JobRunner(store, None), life

    @contextlib.asynccontextmanager
    async def turn(self):
        await asyncio.sleep(0.3)
        yield

    async def solve(self, job):
        return Result(error="it died") if self._life.unlucky(5) else await self._runner.solve(job)


class SimulatedBroker:
    def __init__(self, on_publish, on_acknowledge):
        # By number: what the daemon's session has not acknowledged, as (topic, payload, QoS).
        self.queue = {}
        self.on_publish, self.on_acknowledge = on_publish, on_acknowledge

    def bus(self, life):
        @contextlib.asynccontextmanager
        async def connect(session):
            await life.pause()
            if life.unlucky(5):
                raise BusError("connection refused")
            connection = _Connection(self, life)
            try:
                yield connection
            finally:
                connection.fail(BusError("closed"))

        return connect


class _Connection(Link):
    def __init__(self, broker, life):
        super().__init__(Broker("mqtt", Listen("simulated", 0), keepalive_seconds=1))
        self._broker, self._life, self._delivered = broker, life, set()

    async def subscribe(self, topics):
        await self._life.pause()

    async def receive(self):
        life, queue = self._life, self._broker.queue
        while True:
            await life.pause()
            if life.unlucky(0.3):
                self._delivered.clear()  # Redelivery on a timer, as in NATS.
            numbers = [n for n in queue if n not in self._delivered][: life.rng.randint(1, 8)]
            if life.unlucky(5):
                numbers = life.rng.sample(numbers * 2, len(numbers))  # Dropped, doubled, reordered.
            if numbers and self._works():
                deliveries = [self._deliver(number) for number in numbers]
                for number in numbers:
                    if number in queue and not queue[number][2]:
                        del queue[number]
                return deliveries

    def send(self, publication, parcel):
        if self._works():
            self._later(self._arrive, publication, parcel)

    def _deliver(self, number):
        self._delivered.add(number)
        topic, payload, _ = self._broker.queue[number]
        return Delivery(topic, payload, False, 0.0, functools.partial(self._acknowledge, number))

    def _acknowledge(self, number):
        if self._works() and number in self._broker.queue:
            self._broker.on_acknowledge(*self._broker.queue.pop(number))

    def _arrive(self, publication, parcel):
        if self._life.unlucky(0.2):
            self.answered(publication, parcel, "Quota exceeded")
        elif self._works():
            self._broker.on_publish(publication)
            if not self._life.unlucky(0.2):
                self._later(lambda: self._works() and self.answered(publication, parcel, None))

    def _later(self, *call):
        asyncio.get_running_loop().call_later(self._life.delay(), *call)

    def _works(self):
        if self._life.unlucky(0.2):
            self.fail(BusError("the connection ended"))
        return self._life.step() and not self.failure.done()
