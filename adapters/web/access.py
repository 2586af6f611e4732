"""Who may call which route."""

import hmac
import ipaddress
import logging
from urllib.parse import urlsplit

from aiohttp import web

from adapters.config.load import Config
from adapters.errors import UsageError
from adapters.web.replies import HttpError

log = logging.getLogger(__name__)

# Probes carry no token, and these say nothing about any pool.
_OPEN_ROUTES = ("/-/healthy", "/-/ready")


class Access:
    """Holds the HTTP tokens, and checks each request's token and origin."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._token, self._control_token = config.tokens()

    @property
    def has_token(self) -> bool:
        return self._token is not None

    def read_again(self) -> None:
        """Read the tokens' files again, as they may be new. If that fails, the old tokens stay."""
        http = self._config.file.http
        files = (name for name in (http.token_file, http.control_token_file) if name)
        if not all((self._config.path.parent / name).is_file() for name in files):
            return  # A pipe can be read only once.
        try:
            self._token, self._control_token = self._config.tokens()
        except UsageError as error:
            log.error("the HTTP tokens stay as they were: %s", error)

    def check(self, request: web.Request) -> None:
        """Raise `HttpError` for a request without its token, or a POST from another site's page."""
        is_post = request.method == "POST"
        is_control = is_post and request.match_info.route.name == "control"
        token = (self._control_token or self._token) if is_control else self._token
        if token and request.path not in _OPEN_ROUTES and not _bears(request, token):
            error = HttpError(401, f"this needs the {'control' if is_control else 'bearer'} token")
            error.response.headers["WWW-Authenticate"] = "Bearer"
            raise error
        if is_post and "Origin" in request.headers and not _is_own_page(request, bool(token)):
            raise HttpError(403, "a web page on another origin may not call this")


def _bears(request: web.Request, token: str) -> bool:
    scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
    matches = hmac.compare_digest(offered.strip().encode(errors="replace"), token.encode())
    return matches and scheme.lower() == "bearer"


def _is_own_page(request: web.Request, has_token: bool) -> bool:
    """Whether the request comes from a page that this server served.

    Any site can point its own name at loopback, so without a token the name must be local.
    """
    try:
        origin = urlsplit(request.headers["Origin"])
        if origin.netloc != request.headers.get("Host"):
            return False
        host = origin.hostname or ""
        return has_token or host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
