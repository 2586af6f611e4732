"""A RabbitMQ node with its MQTT plugin, on loopback and in a directory of its own."""

import contextlib
import os
from pathlib import Path

from tests.support.processes import Process, Server, free_port, is_listening, need, wait_for

# Debian's command on PATH switches to the system's user and directories. This one does not.
_DEBIAN_SCRIPT = Path("/usr/lib/rabbitmq/bin/rabbitmq-server")
_LOOPBACK = "{127,0,0,1}"
# One scheduler that never spins, as other tests need the processor.
_ERLANG_FLAGS = "+S 1:1 +sbwt none +sbwtdcpu none +sbwtdio none -start_epmd false"


@contextlib.contextmanager
def rabbitmq(directory):
    """Yields the port of the MQTT listener."""
    script = need(str(_DEBIAN_SCRIPT) if _DEBIAN_SCRIPT.exists() else "rabbitmq-server")
    port, epmd_port = free_port(), free_port()
    (directory / "plugins").write_text("[rabbitmq_mqtt].\n")
    (directory / "rabbitmq.conf").write_text(
        f"listeners.tcp = none\nmqtt.listeners.tcp.1 = 127.0.0.1:{port}\n"
    )
    environment = {
        "PATH": os.environ["PATH"],
        "HOME": str(directory),
        "LANG": "C.UTF-8",
        "ERL_EPMD_ADDRESS": "127.0.0.1",
        "ERL_EPMD_PORT": str(epmd_port),
        "RABBITMQ_NODENAME": "test@localhost",
        "RABBITMQ_DIST_PORT": str(free_port()),
        "RABBITMQ_CONF_ENV_FILE": str(directory / "absent"),
        "RABBITMQ_CONFIG_FILE": str(directory / "rabbitmq.conf"),
        "RABBITMQ_ADVANCED_CONFIG_FILE": str(directory / "absent.config"),
        "RABBITMQ_ENABLED_PLUGINS_FILE": str(directory / "plugins"),
        "RABBITMQ_MNESIA_BASE": str(directory / "data"),
        "RABBITMQ_LOG_BASE": str(directory),
        "RABBITMQ_LOGS": "-",
        "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": (
            f"{_ERLANG_FLAGS} -kernel inet_dist_use_interface {_LOOPBACK}"
        ),
        # The node starts a short-lived second runtime to make sure that epmd runs.
        "ERL_FLAGS": f"-start_epmd false -kernel inet_dist_use_interface {_LOOPBACK}",
    }
    with contextlib.ExitStack() as cleanup:
        command = [need("epmd"), "-address", "127.0.0.1", "-port", epmd_port]
        cleanup.callback(Server(command, directory / "epmd.log", epmd_port).kill)
        node = Process(
            [script], directory / "node.log", env=environment, cwd=directory, start_new_session=True
        )
        cleanup.callback(node.kill_group)
        wait_for(
            lambda: "startup complete" in node.output or node.popen.poll() is not None,
            lambda: f"RabbitMQ:\n{node.output}",
            seconds=120,
        )
        assert is_listening(port), node.output
        yield port
