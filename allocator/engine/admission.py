"""The limits that an arrival must keep within. Recovery skips them, since they may have changed."""

from allocator.bids import Progress
from allocator.certificate.columns import Columns
from allocator.engine.bidders import Bidders, News, offers_in
from allocator.engine.dispatch import Dispatch
from allocator.engine.steps import Proposal
from allocator.errors import Rejected
from allocator.names import check_name
from allocator.policies.greedy import Greedy
from allocator.revisions import FIRST_REVISION
from allocator.roster import Roster
from allocator.valuations.base import Offers


def check_limits(proposal: Proposal) -> None:
    """Raise `Rejected` if committing the proposal would take its pool past a limit."""
    epoch, news = proposal.epoch, proposal.bidding.news
    if news is not None:
        _check_names_and_users(epoch.roster, news)
        most = epoch.roster.options.limits.topics
        if news.topic_count > max(0, most - epoch.history.columns.topic_count):
            message = f"this epoch has no room for more topics: limits.topics is {most:,}"
            raise Rejected("too_many_topics", message)
    for rule in epoch.rules:
        rule.admit(proposal.bids)


def check_room_to_wait(dispatch: Dispatch, roster: Roster) -> None:
    """Raise `Rejected` if the waiting line is full."""
    if len(dispatch.waiting.by_id) >= (most := roster.options.limits.waiting):
        raise Rejected("too_many_waiting", f"the line is full: limits.waiting is {most:,}")


def counted_offers(roster: Roster, offers: Offers) -> Offers:
    """Those of a catalog's offers that would count. Raises `Rejected` if an arrival would be.

    Those to retired users count too, as they may return. Topics are not limited here, because
    those take room only once they arrive.
    """
    bidders = Bidders(roster, Greedy(Progress(), 0.0), Columns())
    bidding = bidders.on_offers(offers, with_retired=roster.revision > FIRST_REVISION)
    if bidding.news is not None:
        _check_names_and_users(roster, bidding.news)
    return offers_in(bidding.bids)


def _check_names_and_users(roster: Roster, news: News) -> None:
    for what, name in news.names:
        check_name(what, name, roster.options.limits.name_bytes)
    if news.users:
        roster.check_room(len(news.users))
