"""How long a pool's arrivals waited, as `report` and `replay` give it."""

from msgspec import Struct

from adapters import wording


class WaitSummary(Struct):
    """Field names are those of the JSON. Waits are over all decisions, with 0 for no wait."""

    decisions: int
    waited: int
    expired: int
    cancelled: int
    mean_wait_seconds: float
    # By percentile, the wait that so many of each hundred arrivals did not exceed.
    wait_seconds: dict[str, float]
    longest_wait_seconds: float
    longest_line: int
    # The line as it stands at the end.
    waiting: int
    oldest_wait_seconds: float


def in_words(waits: WaitSummary) -> list[str]:
    """The summary as sentences."""
    said = [
        f"{waits.waited:,} of {waits.decisions:,} decided arrivals waited; "
        f"{waits.expired:,} expired and {waits.cancelled:,} were cancelled."
    ]
    if waits.waited:
        mean, longest = map(wording.duration, (waits.mean_wait_seconds, waits.longest_wait_seconds))
        shares = [
            f"{name[1:]}% within {wording.duration(x)}" for name, x in waits.wait_seconds.items()
        ]
        said.append(f"The mean wait was {mean}, and the longest {longest}.")
        said.append(f"Decided: {', '.join(shares)}.")
    line = wording.line(waits.waiting, waits.oldest_wait_seconds)
    return [*said, f"{line} At its longest it had {waits.longest_line:,}."]
