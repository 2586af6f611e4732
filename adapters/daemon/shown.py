"""Which epoch a pool shows to its readers.

It is the running one, except that an epoch which ended by its count stays on show until the next
has an arrival. Otherwise nobody would ever see it complete.
"""

from adapters.daemon.index import EpochSummary
from adapters.daemon.journaled import JournaledEngine
from adapters.overview import Overview, Span, Timeline, epoch_span
from allocator.engine.certifying import witness_of
from allocator.engine.epoch import Epoch
from allocator.messages.certificates import Prices, Witness, prices_in


def shown_witness(state: JournaledEngine) -> Witness:
    """The witness of the epoch on show, which is its final one if that is known by now."""
    index = state.index
    if state.engine.between_epochs:
        ended = index.unsettled[-1].witness if index.unsettled else index.last_final
        if ended:
            return ended
    return witness_of(state.engine.epoch)


def shown_epoch(state: JournaledEngine) -> Epoch:
    """The epoch on show, or the running one if that ended before the last snapshot was loaded."""
    ended = state.last_ended
    return ended if ended is not None and state.engine.between_epochs else state.engine.epoch


def shown_prices(state: JournaledEngine) -> Prices:
    """The prices that go with `shown_epoch`."""
    is_running = shown_epoch(state) is state.engine.epoch
    return state.engine.epoch.dual.prices() if is_running else prices_in(shown_witness(state))


def shown_progress(state: JournaledEngine) -> float | None:
    """How much of the epoch on show has passed, from 0 to 1, if the clock or a count tells."""
    if state.engine.between_epochs:
        return 1.0
    if (schedule := state.engine.roster.schedule()) is not None:
        start = schedule.latest_boundary(state.now)
        return (state.now - start) / (schedule.next_boundary(start) - start)
    progress = state.engine.epoch.progress
    return min(1.0, progress.arrivals / progress.expected) if progress.expected else None


def shown_span(state: JournaledEngine) -> Span:
    """From when to when `shown_epoch` runs, by the clock or by its arrivals."""
    epoch = shown_epoch(state)
    if epoch is not state.engine.epoch:
        return Span(False, 0, epoch.arrivals)
    return epoch_span(epoch, state.index.started_at, state.now)


def shown_overview(state: JournaledEngine, timeline: Timeline, most: int) -> Overview:
    """How the limits of `shown_epoch` stand, if it has no more than `most` users and amounts."""
    epoch, dispatch = shown_epoch(state), state.engine.dispatch
    has_ended = epoch is not state.engine.epoch
    return timeline.overview(epoch, dispatch, shown_span(state), state.now, has_ended, most)


def shown_summary(state: JournaledEngine) -> EpochSummary:
    """The certificate on show, with its epoch's dates and how many arrivals were placed."""
    index, certificate = state.index, shown_witness(state).certificate
    if certificate.epoch == state.engine.epoch.number:
        return EpochSummary(certificate, state.engine.epoch.placed, index.started_at, None, {})
    if index.unsettled:
        return index.unsettled[-1].summary()
    return index.past[-1] if index.past else EpochSummary(certificate, 0, None, None, {})
