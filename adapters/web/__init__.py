"""The read-only HTTP routes."""
