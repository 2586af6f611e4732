"""The durable record of every pool: a small protocol, its records and its stores."""
