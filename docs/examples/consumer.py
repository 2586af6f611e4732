"""Stores each decision exactly once. usage: consumer.py HOST PORT DATABASE

It uses paho, which can hold back the acknowledgement until the decision is stored.
"""

import json
import sqlite3
import sys

import paho.mqtt.client as mqtt

host, port, path = sys.argv[1:]
database = sqlite3.connect(path)
database.execute("CREATE TABLE IF NOT EXISTS won (pool, seq, id, user, PRIMARY KEY (pool, seq))")


def on_message(client, _, message):
    payload = json.loads(message.payload)
    with database:
        for decision in payload if isinstance(payload, list) else [payload]:
            # By the key, and not by the highest seq so far: a repeat can fill an earlier gap.
            insert = "INSERT OR IGNORE INTO won VALUES (:pool, :seq, :id, :user)"
            if database.execute(insert, decision).rowcount:
                print(decision["seq"], decision["id"], decision["user"], flush=True)
    client.ack(message.mid, message.qos)


# A fixed id and a kept session make the broker queue decisions while this is away.
client = mqtt.Client(
    mqtt.CallbackAPIVersion.VERSION2, "billing", clean_session=False, manual_ack=True
)
client.on_connect = lambda client, *_: client.subscribe("allocator/+/decisions/#", qos=1)
client.on_subscribe = lambda *_: print("listening", flush=True)
client.on_message = on_message
client.connect(host, int(port))
client.loop_forever()
