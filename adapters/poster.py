"""A producer for a daemon that has no broker. It posts each id again until it is answered."""

import asyncio
import logging
import time
from collections import Counter
from typing import Any

import aiohttp
import msgspec
from msgspec.structs import replace

from adapters.errors import Failure
from adapters.factories import encode_json
from adapters.logs import Throttled
from allocator.errors import quote
from allocator.messages.arrivals import Arrival
from allocator.messages.control import Control, Decline, Release

log = logging.getLogger(__name__)

_CONNECT_SECONDS = 10.0
# Longer than the daemon lets a request wait.
_ANSWER_SECONDS = 45.0
_RETRY_SECONDS = 0.25


class Poster:
    """Posts records in batches, one request at a time so that they are decided in order."""

    def __init__(
        self, url: str, tokens: tuple[str | None, str | None], batch: int, most_bytes: int
    ) -> None:
        # Counts "decisions", "repeats", "waiting", "changes", "rejections" and their "conflicts".
        self.outcomes: Counter[str] = Counter()
        self._url, self._tokens, self._batch, self._most_bytes = url, tokens, batch, most_bytes
        self._session = aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(_ANSWER_SECONDS))
        self._filling: dict[str, tuple[list[bytes], int]] = {}
        # In a cluster, where each pool was last found.
        self._owners: dict[str, str] = {}
        # The highest seq that each pool is known to have reached. One up to there is a repeat.
        self._decided: dict[str, int] = {}
        self._asking_since: float | None = None
        self._cause = "no answer"
        self._has_reached = False
        self._warnings = Throttled(log)

    async def run(self, timeout_seconds: float | None) -> None:
        """Keep the connections, beside the calls to `send`. It ends only by failing."""
        async with self._session:
            while True:
                await asyncio.sleep(_RETRY_SECONDS)
                silence = time.monotonic() - (self._asking_since or time.monotonic())
                if not self._has_reached and silence > _CONNECT_SECONDS:
                    raise Failure(f"cannot reach the daemon at {self._url}: {self._cause}")
                if timeout_seconds and silence > timeout_seconds:
                    raise Failure(f"a request got no answer in {silence:.0f} s: {self._cause}")

    async def send(self, pool: str, record: Arrival | Control) -> None:
        """Add a record to its pool's batch, which goes when full. A command goes alone."""
        encoded = encode_json(replace(record, pool=None))
        if not isinstance(record, Arrival | Release | Decline):
            await self.flush()
            await self._post(pool, "control", encoded)
            return
        if pool in self._filling and self._filling[pool][1] + len(encoded) >= self._most_bytes:
            await self._post_batch(pool)
        records, size = self._filling.get(pool) or ([], 1)
        records.append(encoded)
        self._filling[pool] = records, size + len(encoded) + 1
        if len(records) >= self._batch:
            await self._post_batch(pool)

    async def flush(self) -> None:
        """Send the batches that are not yet full, and wait for their answers."""
        for pool in list(self._filling):
            await self._post_batch(pool)

    finish = flush

    async def _post_batch(self, pool: str) -> None:
        records, _ = self._filling.pop(pool)
        body = records[0] if len(records) == 1 else b"[%s]" % b",".join(records)
        await self._post(pool, "arrivals", body)

    async def _post(self, pool: str, route: str, body: bytes) -> None:
        if pool not in self._decided:
            certificate = await self._ask(pool, "certificate", None)
            self._decided[pool] = certificate.get("last_seq") or certificate["arrivals"]
        answers = await self._ask(pool, route, body)
        for answer in answers if isinstance(answers, list) else [answers]:
            if "payload" in answer:
                self.outcomes["rejections"] += 1
                self.outcomes["conflicts"] += answer["reason"] == "conflict"
                about = quote(answer["id"]) if answer.get("id") else "a record"
                log.warning("%s was rejected: %s: %s", about, answer["reason"], answer["message"])
            elif "command" in answer:
                self.outcomes["changes"] += 1
            elif "waiting" in answer:
                self.outcomes["waiting"] += 1
            else:
                is_new = answer["seq"] > self._decided[pool]
                self.outcomes["decisions" if is_new else "repeats"] += 1
                self._decided[pool] = max(self._decided[pool], answer["seq"])

    async def _ask(self, pool: str, route: str, body: bytes | None) -> Any:
        """The answer from whichever worker has the pool, however many tries that takes."""
        token = (route == "control" and self._tokens[1]) or self._tokens[0]
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._asking_since = time.monotonic()
        while True:
            base, method = self._owners.pop(pool, self._url), "POST" if body else "GET"
            url = f"{base}/api/pools/{pool}/{route}"
            try:
                async with self._session.request(method, url, data=body, headers=headers) as reply:
                    status, answer = reply.status, msgspec.json.decode(await reply.read())
            except (aiohttp.ClientError, TimeoutError, msgspec.DecodeError) as error:
                status, answer = 503, {"error": str(error) or "no answer"}
            else:
                self._has_reached = True
            if not (isinstance(answer, dict) and "error" in answer):
                self._owners[pool], self._asking_since = base, None
                return answer
            self._cause = answer["error"]
            if status != 503:
                raise Failure(f"{url} answered {status}: {self._cause}")
            if owner := answer.get("owner_url"):
                self._owners[pool] = owner
            elif self._has_reached:
                self._warnings.warn(f"{self._cause}; sending again")
            await asyncio.sleep(_RETRY_SECONDS)
