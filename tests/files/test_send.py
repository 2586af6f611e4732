"""`send` reads a log before it commits anything."""

import subprocess

import pytest

from tests.support.processes import ALLOCATOR, wait_for
from tests.support.site import MODULE_PATH


@pytest.mark.system
def test_a_doubtful_log_commits_nothing_unless_forced_and_a_pipe_still_streams(site):
    site.configure('[pools.ads]\ndefault = { valuation = "linear" }', "sync_every_message = false")
    site.serve()
    rows = "".join(f"p{n},ann,1\n" for n in range(600))
    log = site.write("log.csv", f"id,user,offer\n{rows}last,Ann,2\n")
    assert "line 602" in site.run("send", site.config, "-", input=log.read_bytes(), status=2).err
    assert site.run("export", site.config, "--decisions").out == ""
    assert "601 decided" in site.run("send", site.config, log, "--force", "--batch", 100).out
    command, pipe = [ALLOCATOR, "send", site.config, "-"], subprocess.PIPE
    with subprocess.Popen(
        command, stdin=pipe, stdout=pipe, env={"PYTHONPATH": MODULE_PATH}
    ) as send:
        for ids in "ab", "c":
            send.stdin.writelines(b'{"id":"%s","offers":{"ann":1}}\n' % x.encode() for x in ids)
            send.stdin.flush()
            wanted = f'"id":"{ids[-1]}"'
            wait_for(lambda x=wanted: x in site.run("export", site.config, "--decisions").out)
        assert send.communicate()[0].startswith(b"3 decided")


def test_kinds_that_only_the_daemon_knows_are_sent(site):
    site.use_mosquitto().configure(mqtt="control = true")
    site.serve()
    site.client().command("c", "set_offers", kind="shoes", offers={"acme": 1})
    assert "2 decided" in site.run("send", site.config, site.write("k.txt", "shoes\nshoes\n")).out
