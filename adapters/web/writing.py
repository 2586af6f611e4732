"""The routes that take arrivals and control messages. They join the bus's messages in one queue."""

from aiohttp import web

from adapters.daemon.outgoing import as_array
from adapters.daemon.queues import Answer
from adapters.daemon.service import Service
from adapters.daemon.worker import Worker
from adapters.factories import encode_json
from adapters.web.bodies import held_body
from adapters.web.replies import HttpError, json_response, rejection_response
from adapters.web.request import ARRIVALS, CONTROL, Request, Routes
from allocator.messages.arrivals import Rejection, Waiting

# How much longer a POST may wait while the broker works through a backlog.
_BACKLOG_SECONDS = 20.0


class WritingRoutes:
    """Takes arrivals and control messages by POST, and answers each once it is committed."""

    def __init__(self, service: Service) -> None:
        self._service = service

    def table(self) -> Routes:
        return {ARRIVALS: self._post, CONTROL: self._post}

    async def _post(self, request: Request) -> web.Response:
        worker, connection, file = request.worker, request.connection, self._service.config.file
        async with held_body(request, file.limits.message_bytes) as body:
            if self._must_wait_for_the_broker(worker):
                connection.allow_to_serve(_BACKLOG_SECONDS)
            is_batch, answers = await worker.inbox.call(body, request.route == CONTROL)
        if is_batch:
            return json_response(as_array(map(_encoded, answers)))
        if isinstance(answer := answers[0], Rejection):
            return rejection_response(answer)
        return json_response(answer, 202 if isinstance(answer, Waiting) else 200)

    def _must_wait_for_the_broker(self, worker: Worker) -> bool:
        """Whether a backlog comes first. Raises `HttpError` if waiting is not likely to help."""
        outbox = worker.committer.outbox
        if self._service.stopping.is_set() or not outbox.max_payload_bytes:
            raise HttpError(503, "the daemon is stopping, or has not yet reached its broker")
        if outbox.is_full and not worker.sender.connection:
            raise HttpError(503, "the broker is away, and the pool's queue is full; send it again")
        return outbox.is_full


def _encoded(answer: Answer) -> bytes:
    return answer if isinstance(answer, bytes) else encode_json(answer)
