"""The machine-readable descriptions of the topics and routes."""
