"""Who may call which route."""

import hmac
import ipaddress
import logging
from urllib.parse import urlsplit

from adapters.bus.address import Listen, host_name
from adapters.config.load import Config
from adapters.errors import UsageError
from adapters.web.replies import HttpError
from adapters.web.request import CONTROL, PROBES, Request
from allocator.errors import quote

log = logging.getLogger(__name__)


class Access:
    """Holds the HTTP tokens, and checks each request's host, token and origin."""

    def __init__(self, config: Config) -> None:
        self._config, http = config, config.file.http
        self._tokens = dict(zip(("token", "control_token"), config.tokens(), strict=True))
        self._hosts = None if http.hosts is None else {host_name(each) for each in http.hosts}
        # A pipe can be read only once, and a token in the configuration beats its file.
        self._files = {
            key: config.path.parent / name
            for key in self._tokens
            if (name := getattr(http, f"{key}_file"))
            and getattr(http, key) is None
            and (config.path.parent / name).is_file()
        }

    @property
    def has_token(self) -> bool:
        return self._tokens["token"] is not None

    def read_again(self) -> bool:
        """Read each token's file again, and say whether any token was revoked.

        A file that cannot be read keeps only its own old token.
        """
        before = dict(self._tokens)
        for key, file in self._files.items():
            try:
                if not file.is_file():
                    raise UsageError(f"there is no file {file}")
                token = self._config.token(key)
            except (UsageError, OSError) as error:
                log.error("http.%s_file was not read, so its old token stays valid: %s", key, error)
                continue
            if token != self._tokens[key]:
                self._tokens[key] = token
                log.info("http.%s_file has a new token, and the old one is revoked", key)
        if self._config.file.http.control and self._tokens_clash:
            log.error("control is refused until its token differs from http.token")
        return self._tokens != before

    def check(self, request: Request) -> bool:
        """Whether the caller has shown the token that is needed, which only a probe may lack.

        Raises `HttpError` for any other request that is not allowed.
        """
        is_post, headers = request.method == "POST", request.headers
        is_control = is_post and request.route == CONTROL
        token = (is_control and self._tokens["control_token"]) or self._tokens["token"]
        is_known = not token or (_bears(request, token) and not (is_control and self._tokens_clash))
        if request.route in PROBES:
            return is_known
        if self._hosts is not None and not self._answers_to(host := headers.get("Host", "")):
            raise HttpError(403, f"the host {quote(host)} is not among http.hosts")
        if not is_known:
            error = HttpError(401, f"this needs the {'control' if is_control else 'bearer'} token")
            error.response.headers["WWW-Authenticate"] = "Bearer"
            raise error
        if is_post and "Origin" in headers:
            # Any site can point its own name at loopback, unless a token or a list keeps it out.
            is_guarded = bool(token) or self._hosts is not None
            if not _is_own_page(request, is_guarded):
                raise HttpError(403, "a web page on another origin may not call this")
        return True

    @property
    def _tokens_clash(self) -> bool:
        return self.has_token and self._tokens["token"] == self._tokens["control_token"]

    def _answers_to(self, host: str) -> bool:
        """Whether a Host header is listed, or is an address, which no other site can take over."""
        try:
            name = host_name(host)
            return name in (self._hosts or ()) or ipaddress.ip_address(name) is not None
        except ValueError:
            return False


def _bears(request: Request, token: str) -> bool:
    scheme, _, offered = request.headers.get("Authorization", "").partition(" ")
    matches = hmac.compare_digest(offered.strip().encode(errors="replace"), token.encode())
    return matches and scheme.lower() == "bearer"


def _is_own_page(request: Request, is_guarded: bool) -> bool:
    """Whether the request comes from a page that this server served."""
    try:
        origin = urlsplit(request.headers["Origin"])
    except ValueError:
        return False
    is_local = Listen(origin.hostname or "", 0).is_loopback
    return origin.netloc == request.headers.get("Host") and (is_guarded or is_local)
