"""Which worker should run which pool. Every worker works this out alike, from the same facts."""

from collections.abc import Mapping, Set


def share_out(able: Mapping[str, Set[str]], owners: Mapping[str, str]) -> dict[str, str]:
    """Give each pool to a worker whose file has it, as evenly as single moves can make it.

    `able` has each worker's pools. A pool stays with its owner unless a move evens the counts.
    """
    candidates: dict[str, list[str]] = {}
    for worker in sorted(able):
        for pool in able[worker]:
            candidates.setdefault(pool, []).append(worker)
    held: dict[str, list[str]] = {worker: [] for worker in sorted(able)}

    def lightest(pool: str) -> list[str]:
        return min((held[worker] for worker in candidates[pool]), key=len)

    # Owned pools come first, and then the free ones with the least choice.
    kept = {pool for pool, owner in owners.items() if owner in candidates.get(pool, ())}
    for pool in sorted(candidates, key=lambda x: (x not in kept, len(candidates[x]), x)):
        (held[owners[pool]] if pool in kept else lightest(pool)).append(pool)
    while move := next(
        (
            (pools, pool)
            for pools in sorted(held.values(), key=len, reverse=True)
            for pool in reversed(pools)
            if len(pools) - len(lightest(pool)) > 1
        ),
        None,
    ):
        pools, pool = move
        lightest(pool).append(pool)
        pools.remove(pool)
    return {pool: worker for worker, pools in held.items() for pool in pools}
