"""JSON answers, and the errors that become one."""

from aiohttp import web

from adapters.factories import encode_json
from allocator.messages.arrivals import Rejection

HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
_JSON_HEADERS = {"Content-Type": "application/json", **HEADERS}
_STATUS_OF_REASON = {"conflict": 409, "too_large": 413}


def json_response(value: object, status: int = 200) -> web.Response:
    """A response in JSON. Bytes are taken to be JSON already."""
    body = value if isinstance(value, bytes) else encode_json(value)
    return web.Response(body=body + b"\n", status=status, headers=_JSON_HEADERS)


def rejection_response(rejection: Rejection) -> web.Response:
    """A rejection, with the status that goes with its reason."""
    return json_response(rejection, _STATUS_OF_REASON.get(rejection.reason, 400))


class HttpError(Exception):
    """Ends a request with a status and a JSON error. A 503 also says when to try again."""

    def __init__(self, status: int, message: str, **details: object) -> None:
        super().__init__(message)
        self.response = json_response({"error": message, **details}, status)
        if status == 503:
            self.response.headers["Retry-After"] = "1"
