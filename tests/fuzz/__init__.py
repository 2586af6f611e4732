"""Fuzzing of our own decoders. `make fuzz` is guided by coverage, and the tests are seeded."""
