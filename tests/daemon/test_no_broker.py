"""The daemon on HTTP alone, and consumers that wait for the next decision."""

import concurrent.futures
import json
import signal
import threading

import pytest

from tests.support.cluster import Cluster
from tests.support.processes import descendants, is_listening, wait_for
from tests.support.site import ADS, arrivals, request
from tests.support.sockets import answer, connect, head

POOL = "/api/pools/ads"
OFF = "enabled = false"


def test_a_reader_waits_for_the_decision_that_it_asked_for(site):
    site.configure("[pools.ads]\nwinners = 2\n" + ADS, mqtt=OFF)
    daemon = site.serve()
    assert not is_listening(site.port)
    assert "nats-server" not in str(descendants(daemon.popen.pid))
    assert daemon.metric("broker_connected") is None

    def post(id, **offers):
        return daemon.post(f"{POOL}/arrivals", {"id": id, "offers": offers})[1]

    def waiting(*queries):
        polls = [connect(site, head(f"{POOL}/decisions?{x}&timeout=9999")) for x in queries]
        wait_for(lambda: daemon.metric("http_connections", state="busy") == len(polls) + 1)
        return polls

    assert daemon.json(f"{POOL}/decisions?after=0&timeout=0.05") == {"decisions": [], "next": 0}
    assert daemon.get(f"{POOL}/decisions?id=a&timeout=0.05")[0] == 404
    polls = waiting("after=0", "after=1", "after=0&user=hooli", "id=c")
    made = [post("a", acme=1)]
    assert answer(polls[0]) == (200, {"decisions": made, "next": 1})
    made.append(post("b", acme=1))
    assert answer(polls[1]) == (200, {"decisions": made[1:], "next": 2})
    made.append(post("c", acme=50, hooli=0.1))
    assert answer(polls[2]) == (200, {"decisions": made[2:], "next": 3})
    assert answer(polls[3]) == (200, made[2])
    assert daemon.json(f"{POOL}/decisions?after=0&timeout=300") == {"decisions": made, "next": 3}
    assert daemon.json(f"{POOL}/decisions?user=globex&timeout=0.05")["next"] == 3
    assert daemon.json(f"{POOL}/decisions?after=7&timeout=0.05")["next"] == 7
    for bad in "-1", "nan", "inf", "", "30s", "1e3":
        assert daemon.get(f"{POOL}/decisions?after=0&timeout={bad}")[0] == 400
    (poll,) = waiting("after=3")
    assert daemon.stop() == 0
    assert answer(poll)[0] == 503


def test_send_and_check_need_no_broker_either(site):
    tokens = 'control = true\ntoken = "one"\ncontrol_token = "two"'
    site.configure(mqtt=f'{OFF}\npassword_file = "absent"', http=tokens)
    assert "broker: none" in site.run("check", site.config).out
    site.serve()
    command = {"id": "c", "command": "adjust", "user": "acme", "add_budget": 1}
    stream = [*arrivals(50), command, {"id": "x", "offers": {"nobody": 1}}, *arrivals(20, 51)]
    log = site.write("log.jsonl", stream)
    sent = site.run("send", site.config, log, "--batch", 7, status=1)
    assert "70 decided, 0 repeated, 1 control message(s) answered, 1 rejected" in sent.out
    assert "0 decided, 70 repeated" in site.run("send", site.config, log, status=1).out
    replayed = site.run("replay", site.config, log, "--decisions", "-", "--json", status=1)
    assert site.exported_decisions() == replayed.stdout.splitlines()
    wrong = {"ALLOCATOR_HTTP_TOKEN": "three"}
    assert "401" in site.run("send", site.config, log, env=wrong, status=1).err
    assert "--broker" in site.run("send", site.config, log, "--broker", "mqtt://a", status=2).err


@pytest.mark.system
def test_a_broker_that_is_turned_on_later_gets_only_what_is_new(site):
    site.use_mosquitto().configure(mqtt=OFF)
    daemon, client = site.serve(), site.client()
    daemon.post(f"{POOL}/arrivals", arrivals(5))
    assert daemon.stop() == 0
    site.configure()
    daemon.restart()
    assert client.ask(arrivals(1, 6)[0])["seq"] == 6
    assert len(client.raw("allocator/ads/decisions")) == 1


class Customers:
    """Producers that send again, and a consumer that polls, each following a pool's owner."""

    def __init__(self, site, urls, count):
        self._site, self._urls, self._count = site, urls, count
        self.answered, self.consumed, self._is_over = {}, [], threading.Event()
        threads = site.cleanup.enter_context(concurrent.futures.ThreadPoolExecutor(9))
        site.cleanup.callback(self._is_over.set)
        self._allowed = threading.Semaphore(0)
        site.cleanup.callback(self._allowed.release, count)
        self._work = [threads.submit(self._consume)]
        self._work += [threads.submit(self._produce, each) for each in arrivals(count)]

    def _ask(self, route, body=None):
        while not self._is_over.wait(0.002):
            for url in list(self._urls):
                status, text, _ = request(url + route, body)
                if status == 503 and (owner := json.loads(text).get("owner_url")):
                    status, text, _ = request(owner + route, body)
                assert status in (None, 200, 503), text
                if status == 200:
                    return json.loads(text)
        raise AssertionError("the test has ended")

    def _produce(self, arrival):
        self._allowed.acquire()
        self.answered[arrival["id"]] = self._ask(f"{POOL}/arrivals", json.dumps(arrival).encode())

    def _consume(self):
        after = 0
        while len(self.consumed) < self._count:
            page = self._ask(f"{POOL}/decisions?after={after}&timeout=5")
            self.consumed += page["decisions"]
            after = page["next"]

    def get_going(self, more):
        """Let so many more be sent, and return while they are under way."""
        target = len(self.answered) + more // 3
        self._allowed.release(more)
        wait_for(lambda: len(self.answered) >= target, "answers", 90)

    def check(self):
        self._allowed.release(self._count)
        for each in self._work:
            each.result(120)
        stored = list(map(json.loads, self._site.exported_decisions()))
        assert [each["seq"] for each in stored] == [*range(1, self._count + 1)]
        assert stored == self.consumed
        assert {each["id"]: each for each in stored} == self.answered


@pytest.mark.system
def test_the_guarantee_holds_through_kill_9(site):
    site.configure("[pools.ads]\nepoch = { arrivals = 170 }\n" + ADS, mqtt=OFF)
    daemon = site.serve()
    customers = Customers(site, [daemon.url], 1500)
    for number in signal.SIGKILL, signal.SIGTERM, signal.SIGKILL:
        customers.get_going(400)
        daemon.stop(number)
        daemon.restart()
    customers.check()


@pytest.mark.system
@pytest.mark.timeout(300)
def test_the_guarantee_holds_in_a_cluster(site):
    cluster = Cluster(site)
    site.configure("[pools.ads]\nepoch = { arrivals = 170 }\n" + ADS + cluster.section(), mqtt=OFF)
    urls = [cluster.add_worker().url for _ in range(3)]
    customers = Customers(site, urls, 1500)

    def owner(*counts):
        return next(worker for worker, pools in cluster.spread(*counts).items() if pools)

    first = owner(1, 0, 0)
    customers.get_going(300)
    first.kill()
    second = owner(1, 0)
    customers.get_going(300)
    second.send(signal.SIGSTOP)
    (third,) = (each for each in cluster.workers if each not in (first, second))
    wait_for(lambda: third.get(POOL)[0] == 200)
    second.send(signal.SIGCONT)
    customers.get_going(300)
    cluster.leader("ads").kill()
    customers.get_going(300)
    assert third.stop() == 0
    customers.check()
    entry = {"ALLOCATOR_HTTP_URL": cluster.add_worker().url}
    log = site.write("log.jsonl", arrivals(20, 1501))
    assert "20 decided" in site.run("send", site.config, log, env=entry).out
