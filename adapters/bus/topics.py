"""The daemon's topics."""

import re
from functools import lru_cache
from urllib.parse import quote

_OWN = re.compile(
    r"status|[^/]+/(arrivals|control|waiting|changes|rejections|certificate|epochs|decisions(/.*)?)"
)
_MOST_LEVELS = 32
_LONGEST_TOPIC_BYTES = 1024
_LONGEST_POOL_BYTES = 100


def _is_publishable(topic: str) -> bool:
    """Whether a topic looks safe to publish on. Brokers hang up on some."""
    return (
        0 < len(topic.encode()) <= _LONGEST_TOPIC_BYTES
        and topic.isprintable()
        and topic.count("/") < _MOST_LEVELS
        and not topic.startswith("$")
        and not any(wildcard in topic for wildcard in "+#")
    )


def check_prefix(prefix: str) -> None:
    """Raise ValueError unless the daemon's topics can start with this prefix."""
    # NATS hangs up on a space. Its MQTT has no response topics, so only the prefix is at risk.
    if not _is_publishable(prefix) or " " in prefix or "" in prefix.split("/"):
        raise ValueError("expected topic levels with no space, `+`, `#`, leading `$` or outer `/`")


def status_topic(prefix: str) -> str:
    """The topic on which the daemon says whether it is online."""
    return f"{prefix}/status"


def longest_topic_bytes(prefix: str, user_bytes: int) -> int:
    """The size of the daemon's longest topic: a user's, in which `%XX` can triple the name."""
    topics = PoolTopics(prefix, "p" * _LONGEST_POOL_BYTES)
    return len(topics.certificate.encode()) + 3 * user_bytes


def may_respond_on(topic: str, prefix: str, allowed_prefix: str) -> bool:
    """Whether an answer may go to a topic that a sender chose. The daemon's own are refused."""
    own = topic.startswith(f"{prefix}/") and _OWN.fullmatch(topic, len(prefix) + 1)
    allowed = not allowed_prefix or f"{topic}/".startswith(f"{allowed_prefix.rstrip('/')}/")
    return allowed and not own and _is_publishable(topic)


@lru_cache(maxsize=4096)
def _level(user: str) -> str:
    return quote(user, safe="")


class PoolTopics:
    """The topics on which one pool receives and publishes."""

    def __init__(self, prefix: str, pool: str) -> None:
        self.pool, base = pool, f"{prefix}/{pool}"
        self.arrivals = f"{base}/arrivals"
        self.control = f"{base}/control"
        self.decisions = f"{base}/decisions"
        self.waiting = f"{base}/waiting"
        self.changes = f"{base}/changes"
        self.rejections = f"{base}/rejections"
        self.certificate = f"{base}/certificate"
        self.epochs = f"{base}/epochs"

    def decisions_of(self, user: str | None) -> str:
        """The topic for the decisions that a user wins, or the pool's common one for None."""
        return self.decisions if user is None else f"{self.decisions}/{_level(user)}"
