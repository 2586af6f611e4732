"""Endless made-up arrivals for allocator.toml, as JSON Lines."""

import json
import random
import uuid

while True:
    bidders = random.sample(["acme", "globex", "hooli", "initech"], 2)
    offers = {bidder: round(random.uniform(0.1, 1.0), 2) for bidder in bidders}
    print(json.dumps({"id": uuid.uuid4().hex, "offers": offers}))
