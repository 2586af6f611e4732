"""The self-contained HTML report of `compare`."""
