"""Where a journal can be cut. Retention drops epochs only up to a checkpoint."""

import pytest

from adapters.config.load import load_config
from adapters.daemon.journaled import JournaledEngine
from allocator.messages.decoding import Decoder
from allocator.messages.limits import Limits
from tests.support.site import ADS, arrivals


@pytest.mark.parametrize("commits_after", [range(400), range(0, 400, 10), [49], [99, 249], []])
def test_checkpoints_do_not_depend_on_how_many_arrivals_share_a_commit(site, commits_after):
    site.configure("[pools.ads]\nepoch = { arrivals = 50 }\n" + ADS)
    state = JournaledEngine.begin("ads", load_config(site.config).pools["ads"], 0.0)
    state.is_pruned = True
    for number, fields in enumerate(arrivals(400), 1):
        state.arrive(Decoder(Limits()).to_arrival(fields), 0, 10_000)
        if number in commits_after:
            state.uncommitted(at_least_one=False)
            state.committed()
    assert [mark.seq for mark in state.index.checkpoints] == [*range(50, 401, 50)]
