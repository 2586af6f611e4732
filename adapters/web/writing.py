"""The routes that take arrivals and control messages. They join the bus's messages in one queue."""

import asyncio
import time

from aiohttp import web

from adapters.daemon.outgoing import as_array
from adapters.daemon.queues import Call
from adapters.daemon.service import Service
from adapters.daemon.worker import Worker
from adapters.factories import encode_json
from adapters.web.replies import HttpError, json_response, worker_for
from allocator.messages.arrivals import Rejection

# The bodies that are being read or wait for their commit, over all requests.
_MOST_HELD_BYTES = 64 << 20
_STATUS_OF_REASON = {"conflict": 409, "too_large": 413}


class WritingRoutes:
    """Takes arrivals and control messages by POST, and answers each once it is committed."""

    def __init__(self, service: Service) -> None:
        self._service = service
        self._held_bytes = 0

    def table(self) -> list[web.RouteDef]:
        """The routes to add to the server. Their names are also their keys in [http]."""
        return [
            web.post("/api/pools/{pool}/arrivals", self._post, name="arrivals"),
            web.post("/api/pools/{pool}/control", self._post, name="control"),
        ]

    async def _post(self, request: web.Request) -> web.Response:
        kind, file = request.match_info.route.name, self._service.config.file
        if not (file.http.control if kind == "control" else file.http.arrivals):
            raise HttpError(403, f"this route is off; http.{kind} = true turns it on")
        worker, body = worker_for(self._service, request), bytearray()
        try:
            # Of a body over the limit, just enough is kept for it to be rejected like any other.
            while len(body) <= file.limits.message_bytes and (
                chunk := await request.content.readany()
            ):
                body += chunk
                self._held_bytes += len(chunk)
                if self._held_bytes > max(_MOST_HELD_BYTES, 2 * file.limits.message_bytes):
                    raise HttpError(503, "too many requests are under way; send it again")
            is_batch, answers = await self._commit(worker, bytes(body), kind == "control")
        except (ConnectionError, web.RequestPayloadError):
            raise HttpError(400, "the body is cut off or wrongly encoded") from None
        finally:
            self._held_bytes -= len(body)
        encoded = [each if isinstance(each, bytes) else encode_json(each) for each in answers]
        if is_batch:
            return json_response(as_array(encoded))
        if isinstance(answers[0], Rejection):
            return json_response(encoded[0], _STATUS_OF_REASON.get(answers[0].reason, 400))
        return json_response(encoded[0])

    async def _commit(
        self, worker: Worker, body: bytes, is_control: bool
    ) -> tuple[bool, list[bytes | Rejection]]:
        outbox = worker.committer.outbox
        if self._service.stopping.is_set() or not outbox.max_payload_bytes:
            raise HttpError(503, "the daemon is stopping, or has not yet reached its broker")
        call = Call(body, is_control, time.monotonic(), asyncio.get_running_loop().create_future())
        if outbox.is_full or not worker.inbox.offer(call):
            raise HttpError(503, "the pool's queue is full; send it again")
        return await call.reply
