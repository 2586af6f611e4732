"""A plain paho client, as a user's program would be."""

import json
import secrets
import socket
import threading

import paho.mqtt.client as paho

from tests.support.processes import wait_for


class Client:
    def __init__(
        self, port, topics=("allocator/#",), version=paho.MQTTv311, login=None, keep=False
    ):
        self.messages = []
        self._subscribed = threading.Event()
        session = {} if version == paho.MQTTv5 else {"clean_session": not keep}
        self.paho = paho.Client(
            paho.CallbackAPIVersion.VERSION2,
            f"test-{secrets.token_hex(4)}",
            protocol=version,
            **session,
        )
        if login:
            self.paho.username_pw_set(*login)
        self.paho.max_inflight_messages_set(0 if version == paho.MQTTv311 else 20)
        self.paho.reconnect_delay_set(0.1, 0.5)
        self.paho.on_message = lambda _, __, message: self.messages.append(message)
        self.paho.on_subscribe = lambda _, __, ___, codes, ____: self._on_subscribe(codes)
        self.paho.on_connect = lambda client, _, __, code, ___: self._on_connect(code, topics)
        self.paho.connect("127.0.0.1", port)
        self.paho.loop_start()
        assert self._subscribed.wait(30)

    def _on_connect(self, code, topics):
        self.refused = code.is_failure
        self.paho.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if topics and not self.refused:
            self.paho.subscribe([(topic, 1) for topic in topics])
        else:
            self._subscribed.set()

    def _on_subscribe(self, codes):
        self.granted = [code.value for code in codes]
        self._subscribed.set()

    def close(self):
        self.paho.disconnect()
        self.paho.loop_stop()

    def publish(self, topic, payload, wait=True, qos=1, **options):
        payload = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
        info = self.paho.publish(topic, payload, qos, **options)
        if wait:
            info.wait_for_publish(30)
            assert info.is_published()
        return info

    def publish_all(self, topic, payloads, qos=1):
        for number, payload in enumerate(payloads, 1):
            self.publish(topic, payload, wait=number % 500 == 0 or number == len(payloads), qos=qos)

    def raw(self, topic):
        return [bytes(message.payload) for message in list(self.messages) if message.topic == topic]

    def heard(self, kind, count=1, pool="ads"):
        """The first `count` or more messages on one of a pool's topics, decoded."""
        topic = f"allocator/{pool}/{kind}"
        wait_for(
            lambda: len(self.raw(topic)) >= count,
            lambda: f"{count} on {topic}, not {len(self.raw(topic))}",
        )
        return [json.loads(payload) for payload in self.raw(topic)]

    def ask(self, payload, answer="decisions", pool="ads", on="arrivals"):
        before = len(self.raw(f"allocator/{pool}/{answer}"))
        self.publish(f"allocator/{pool}/{on}", payload)
        return self.heard(answer, before + 1, pool)[before]

    def command(self, id, command, answer="changes", **fields):
        return self.ask({"id": id, "command": command, **fields}, answer, on="control")

    def certificate(self, condition, pool="ads"):
        def latest():
            return self.heard("certificate", pool=pool)[-1]

        return wait_for(
            lambda: condition(found := latest()) and found, lambda: f"better than {latest()}"
        )

    def status(self, expected):
        wait_for(lambda: self.raw("allocator/status")[-1:] == [expected], f"the status {expected}")
