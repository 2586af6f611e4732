"""The dual solver's own process, and the daemon's handle on it."""
