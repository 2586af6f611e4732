"""The route that says why an arrival went as it did, or how one would go."""

from aiohttp import web

from adapters.daemon.handler import rejection_of
from adapters.daemon.service import Service
from adapters.explainer.process import Explainer, Question
from adapters.web.bodies import held_body
from adapters.web.guard import polling
from adapters.web.replies import HttpError, json_response, rejection_response
from adapters.web.request import EXPLAIN, Request, Routes
from allocator.engine.explaining import explain_arrival, explain_waiting
from allocator.errors import Rejected, quote
from allocator.messages.decoding import is_control

# For its turn, and for reading the epoch again up to the decision.
_LONGEST_SECONDS = 300


class ExplainingRoutes:
    """GET explains an id that the pool knows, and POST an arrival that is not sent."""

    def __init__(self, service: Service, explainer: Explainer) -> None:
        self._service, self._explainer = service, explainer

    def table(self) -> Routes:
        return {EXPLAIN: self._explain}

    async def _explain(self, request: Request) -> web.Response:
        if request.method == "POST":
            return await self._unsent(request)
        if not (id := request.query.get("id")):
            raise HttpError(400, "say which arrival with ?id=, or POST one that is not sent")
        async with request.worker.committer.reading() as state:
            if found := explain_waiting(state.engine, id):
                return json_response(found)
            if not state.engine.knows(id):
                raise HttpError(404, f"{quote(id)} is not among the ids remembered")
        return await self._past(request, id)

    async def _unsent(self, request: Request) -> web.Response:
        worker, most_bytes = request.worker, self._service.config.file.limits.message_bytes
        async with held_body(request, most_bytes) as body:
            try:
                decoder = worker.handler.decoder
                records, is_batch = decoder.split(body)
                if is_batch or is_control(fields := decoder.fields(records[0])):
                    raise Rejected("malformed", "expected one arrival, and no batch or command")
                async with worker.committer.reading() as state:
                    if fields.get("id") is None:
                        fields["id"] = state.engine.unused_id()
                    arrival = decoder.to_arrival(fields)
                    found = explain_arrival(state.engine, arrival)
            except Rejected as error:
                return rejection_response(rejection_of(worker.pool, error, body))
        return json_response(found) if found else await self._past(request, arrival.id)

    async def _past(self, request: Request, id: str) -> web.Response:
        with polling(request.connection, _LONGEST_SECONDS):
            if request.transport is None:
                raise TimeoutError  # The client has gone, so nothing would end the work.
            answer = await self._explainer.ask(Question(request.pool, id))
        if answer.error:
            raise HttpError(404 if answer.is_unknown else 500, answer.error)
        return json_response(answer.json)
