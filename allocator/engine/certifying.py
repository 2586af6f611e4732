"""What an epoch proves: its certificate, and the witness by which anyone can check that."""

import math
from typing import Final

from allocator.certificate.dual import with_dual
from allocator.engine.epoch import Epoch
from allocator.messages.certificates import Bounds, Certificate, Witness, with_prices

_NO_BOUNDS: Final = Bounds(None, None, None, None)


def certificate_of(epoch: Epoch) -> Certificate:
    """What is proved about the arrivals so far, under the prices in use. It solves nothing."""
    running = epoch.running
    running.refresh()
    bounds = epoch.policy.bounds(running) if epoch.follows_policy else _NO_BOUNDS
    is_greedy = bounds.discriminant is not None
    smallest = running.min_discriminant
    certificate = Certificate(
        pool=epoch.pool,
        epoch=epoch.number,
        arrivals=epoch.arrivals,
        welfare=running.welfare.value(),
        ratio=0.0,
        upper_bound=None,
        bounds=bounds,
        min_discriminant=smallest if is_greedy and smallest < math.inf else None,
        max_curvature=running.max_curvature,
        binding=running.binding() if is_greedy else None,
        last_seq=epoch.seq,
        ignores=epoch.ignores,
        counterexample=epoch.counterexample,
    )
    return with_dual(certificate, epoch.dual.upper_bound())


def witness_of(epoch: Epoch) -> Witness:
    """The certificate, with the prices behind it and a digest of the arrivals that it covers."""
    certificate, policy, digest = certificate_of(epoch), epoch.options.policy, epoch.digest
    witness = Witness(
        epoch.pool,
        epoch.number,
        policy,
        epoch.first_seq,
        epoch.seq,
        f"{digest:016x}",
        {},
        certificate,
        revision=epoch.first_revision,
    )
    return with_prices(witness, epoch.dual.prices(), certificate)
