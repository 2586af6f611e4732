"""MQTT's reason codes as words and errors."""

from collections.abc import Sequence

from adapters.bus.protocol import Refused

TAKEN_OVER = "Session taken over"
TOO_LARGE = "Packet too large"
INVALID_PACKET = "the broker sent an invalid packet"
NEEDS_QOS_1 = "the broker allows only QoS 0, which could lose messages; allow QoS 1 there"

_NAMES = {
    0x81: "Malformed packet",
    0x82: "Protocol error",
    0x84: "Unsupported protocol version",
    0x85: "Client identifier not valid",
    0x86: "Bad user name or password",
    0x87: "Not authorized",
    0x88: "Server unavailable",
    0x89: "Server busy",
    0x8A: "Banned",
    0x8B: "Server shutting down",
    0x8D: "Keep alive timeout",
    0x8E: TAKEN_OVER,
    0x90: "Topic name invalid",
    0x93: "Receive maximum exceeded",
    0x95: TOO_LARGE,
    0x96: "Message rate too high",
    0x97: "Quota exceeded",
    0x9A: "Retain not supported",
    0x9C: "Use another server",
    0x9D: "Server moved",
}
# The return codes of MQTT 3.1.1, as their equals in MQTT 5.
_OLD_CODES = {1: 0x84, 2: 0x85, 3: 0x88, 4: 0x86, 5: 0x87}


class UnsupportedProtocol(Refused):
    """The broker does not speak this version of MQTT."""


class InvalidClientId(Refused):
    """The broker does not accept this client id."""


class RetainUnsupported(Refused):
    """The broker retains no messages, and so refuses a will that is to be retained."""


def describe(code: int) -> str:
    """A reason code's name, or its number if it has none here."""
    return _NAMES.get(code) or f"code {code:#x}"


def disconnect_reason(code: int) -> str | None:
    """Why the broker disconnected, or None for "normal" and "unspecified", which say nothing."""
    return None if code in (0, 0x80) else describe(code)


def connection_refusal(code: int) -> Refused:
    """The error for a CONNACK that refuses. Its type tells whether asking for less may help."""
    code = _OLD_CODES.get(code, code)
    if code == 0x9B:  # The will's QoS is not supported.
        return Refused(NEEDS_QOS_1)
    kinds = {0x84: UnsupportedProtocol, 0x85: InvalidClientId, 0x9A: RetainUnsupported}
    return kinds.get(code, Refused)(f"the broker refused the login: {describe(code)}")


def check_granted(topics: Sequence[str], codes: Sequence[int]) -> None:
    """Raise `Refused` unless the broker granted every subscription at QoS 1 or above."""
    for topic, code in zip(topics, codes, strict=False):
        if code >= 0x80:
            raise Refused(f"the broker refused the subscription to {topic} (code {code:#x})")
        if code == 0:
            raise Refused(f"the broker refused QoS 1 on {topic}; QoS 0 could lose messages")
