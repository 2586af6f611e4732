"""Seeded scenarios, run through the real broker and daemon."""
