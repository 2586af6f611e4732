"""Learning through a take-over."""

from tests.daemon.test_learning import LEARNING, OPEN, send, send_until_learnt
from tests.support.cluster import Cluster, pools_of


def test_another_worker_goes_on_from_what_was_learnt(site):
    cluster = Cluster(site.use_mosquitto())
    site.configure(LEARNING.format("2s", 'policy = "paced"') + cluster.section(), http=OPEN)
    cluster.add_worker(), cluster.add_worker()
    owner, other = sorted(cluster.spread(1, 0), key=pools_of, reverse=True)
    send_until_learnt(owner, 2)
    owner.kill()
    cluster.spread(1)
    assert other.metric("learnt_epochs") >= 2
    send(other, 40)
    assert len(site.exported_decisions()) >= 64
