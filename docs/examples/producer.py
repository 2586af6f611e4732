"""Sends one arrival, again and again until it is answered. usage: producer.py HOST PORT ID"""

import asyncio
import json
import sys

import aiomqtt


async def answer_to(client, id):
    async for message in client.messages:
        answers = json.loads(message.payload)
        for answer in answers if isinstance(answers, list) else [answers]:
            if answer["id"] == id:
                return answer
    return None


async def main(host, port, id):
    arrival = json.dumps({"id": id, "offers": {"acme": 0.7, "globex": 0.4}})
    async with aiomqtt.Client(host, int(port)) as client:
        await client.subscribe([("allocator/ads/decisions", 1), ("allocator/ads/rejections", 1)])
        while True:
            # Repeating is safe: the same id and content get the same decision.
            await client.publish("allocator/ads/arrivals", arrival, qos=1)
            try:
                return print(await asyncio.wait_for(answer_to(client, id), timeout=2))
            except TimeoutError:
                print("no answer yet", file=sys.stderr)


asyncio.run(main(*sys.argv[1:]))
