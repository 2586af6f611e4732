"""The OpenAPI document, from the types that the routes answer with."""

from typing import Any

from msgspec import Struct

from adapters.specification.schemas import Json, SentArrival, schemas_of
from adapters.version import version
from adapters.web.reading import (
    DEFAULT_PAGE,
    LARGEST_PAGE,
    LONGEST_WAIT_SECONDS,
    EpochFacts,
    OpenPage,
    QuotaPage,
    UserPage,
    WaitingPage,
)
from allocator.messages.arrivals import Decision, Rejection, Waiting
from allocator.messages.certificates import Certificate, Witness
from allocator.messages.control import Change, Decline, Release, Request
from allocator.messages.explanations import ExplainedOffer
from allocator.messages.views import UserView


class Error(Struct):
    """Why a request failed."""

    error: str
    # For a pool that another worker of the cluster runs.
    owner: str | None = None
    owner_url: str | None = None
    # For a decision whose arrival is still in the waiting line.
    waiting: bool = False


class Pools(Struct):
    """The current certificate of each pool, by the pool's name."""

    pools: dict[str, Certificate]


class Decisions(Struct):
    """A page of decisions. Pass `next` as `after` for the next page, until it stops changing."""

    decisions: list[Decision]
    next: int


class Explanation(Struct):
    """An arrival's decision, or that it waits, and its offers with the winners first."""

    # msgspec has no union of structs without tags, so `openapi` adds `Waiting`.
    decision: Decision
    offers: list[ExplainedOffer]


_TYPES: dict[str, Any] = {
    "arrival": SentArrival | list[SentArrival],
    "control": Request,
    "Explanation": Explanation,
    **{kind.__name__: kind for kind in (Error, Pools, Decisions, UserPage, UserView, EpochFacts)},
    **{kind.__name__: kind for kind in (Certificate, Witness, Decision, Change, Rejection)},
    **{
        kind.__name__: kind
        for kind in (Release, Decline, Waiting, WaitingPage, OpenPage, QuotaPage)
    },
}
_QUERIES: dict[str, tuple[Json, str]] = {
    "id": ({"type": "string"}, "One arrival, whose decision alone is the answer."),
    "known": ({"type": "string"}, "The arrival, which is remembered or waits."),
    "seq": ({"type": "integer", "minimum": 0}, "Only decisions with a larger seq."),
    "name": ({"type": "string"}, "Only the users who come after this one."),
    "user": ({"type": "string"}, "Only decisions that this user won."),
    "holder": ({"type": "string"}, "Only this user's slots."),
    "next": ({"type": "string"}, "The `next` of the page before."),
    "timeout": (
        {"type": "number", "minimum": 0, "default": 0},
        f"Seconds to wait for a decision if there is none yet, and at most {LONGEST_WAIT_SECONDS}.",
    ),
    "limit": (
        {"type": "integer", "minimum": 1, "default": DEFAULT_PAGE},
        f"A page holds at most this many, and never more than {LARGEST_PAGE}.",
    ),
}
_ERRORS = {
    "400": "A parameter or the body is wrong.",
    "401": "The token is missing or wrong.",
    "403": "The route is off, the host is not listed, or the caller is a page on another origin.",
    "404": "There is no such pool, user or decision.",
    "410": "Retention has dropped some of the decisions asked for.",
    "503": "The pool is busy, or runs elsewhere. Try again after Retry-After.",
}


def openapi() -> Json:
    """Describe the HTTP routes of the pools as an OpenAPI document."""
    roots, named = schemas_of(list(_TYPES.values()), "#/components/schemas/")
    of = dict(zip(_TYPES, roots, strict=True))

    def any_of(*names: str) -> Json:
        return {"anyOf": [of[name] for name in names]}

    named["Explanation"]["properties"]["decision"] = any_of("Decision", "Waiting")

    def operation(summary: str, schema: Json, *errors: str, **queries: str) -> Json:
        responses = {"200": _response(summary, schema)}
        for status in sorted(["401", "403", "404", "503", *errors]):
            responses[status] = _response(_ERRORS[status], of["Error"])
        parameters = [
            {
                "name": name,
                "in": "query",
                "schema": _QUERIES[kind][0],
                "description": _QUERIES[kind][1],
            }
            for name, kind in queries.items()
        ]
        return {"summary": summary, "parameters": parameters, "responses": responses}

    def post(summary: str, body: Json, *answers: str) -> Json:
        batch = {"type": "array", "items": any_of(*answers, "Rejection")}
        made = operation(summary, {"anyOf": [any_of(*answers), batch]})
        for status, reason in ("400", "another reason"), ("409", "conflict"), ("413", "too_large"):
            made["responses"][status] = _response(
                f"Rejected for {reason}.", any_of("Rejection", "Error")
            )
        content = {"application/json": {"schema": body}}
        return {"post": {**made, "requestBody": {"required": True, "content": content}}}

    epoch = {"allOf": [of["Certificate"], of["EpochFacts"]]}
    decisions = any_of("Decisions", "Decision")
    reads = {
        "": operation("The current epoch's certificate, with its dates.", epoch),
        "/certificate": operation("The current certificate.", of["Certificate"]),
        "/witness": operation("The certificate with what it takes to check it.", of["Witness"]),
        "/epochs": operation("The last 100 ended epochs.", {"type": "array", "items": epoch}),
        "/decisions": operation(
            "Decisions.",
            decisions,
            "400",
            "410",
            id="id",
            after="seq",
            user="user",
            limit="limit",
            timeout="timeout",
        ),
        "/waiting": operation(
            "A page of the waiting line.", of["WaitingPage"], "400", after="next", limit="limit"
        ),
        "/open": operation(
            "A page of open slots.",
            of["OpenPage"],
            "400",
            user="holder",
            after="next",
            limit="limit",
        ),
        "/quotas": operation(
            "A page of quotas.", of["QuotaPage"], "400", after="next", limit="limit"
        ),
        "/users": operation("A page of users.", of["UserPage"], "400", after="name", limit="limit"),
        "/users/{user}": operation("How one user stands.", of["UserView"]),
    }
    sent = any_of("arrival", "Release", "Decline")
    arrivals = post("The committed decision.", sent, "Decision", "Change", "Waiting")
    arrivals["post"]["responses"]["202"] = _response("The arrival waits.", of["Waiting"])
    explained = "Why each offer wins or loses."
    unsent = {"description": "One arrival, which needs no `id`.", "type": "object"}
    explaining = post(f"{explained} Nothing changes.", unsent, "Explanation")
    explaining["post"]["responses"]["200"] = _response(explained, of["Explanation"])
    explaining["get"] = operation(explained, of["Explanation"], "400", id="known")
    by_pool = {path: {"get": read} for path, read in reads.items()} | {
        "/arrivals": arrivals,
        "/explain": explaining,
        "/control": post("The committed change.", of["control"], "Change"),
    }
    paths: Json = {"/api/pools": {"get": operation("Each pool's certificate.", of["Pools"])}}
    for path, methods in by_pool.items():
        names = ["pool", "user"] if "{user}" in path else ["pool"]
        in_path = [
            {"name": x, "in": "path", "required": True, "schema": {"type": "string"}} for x in names
        ]
        paths[f"/api/pools/{{pool}}{path}"] = {"parameters": in_path, **methods}
    return {
        "openapi": "3.1.0",
        "info": {"title": "allocator", "version": version()},
        "servers": [{"url": "http://127.0.0.1:8464"}],
        "security": [{}, {"token": []}],
        "paths": paths,
        "components": {
            "schemas": named,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _response(description: str, schema: Json) -> Json:
    return {"description": description, "content": {"application/json": {"schema": schema}}}
