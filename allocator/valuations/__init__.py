"""The valuations. A new one is a file beside these, and its parameters in `specs.py`."""
