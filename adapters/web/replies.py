"""JSON answers, and the errors that become one."""

from aiohttp import web

from adapters.factories import encode_json

HEADERS = {"Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
_JSON_HEADERS = {"Content-Type": "application/json", **HEADERS}


def json_response(value: object, status: int = 200) -> web.Response:
    """A response in JSON. Bytes are taken to be JSON already."""
    body = value if isinstance(value, bytes) else encode_json(value)
    return web.Response(body=body + b"\n", status=status, headers=_JSON_HEADERS)


class HttpError(Exception):
    """Ends a request with a status and a JSON error. A 503 also says when to try again."""

    def __init__(self, status: int, message: str, **details: object) -> None:
        super().__init__(message)
        self.response = json_response({"error": message, **details}, status)
        if status == 503:
            self.response.headers["Retry-After"] = "1"
