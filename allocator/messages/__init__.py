"""What goes into a pool and what comes out, with its limits and its decoding."""
