"""Logs, tables and decisions on disk, read as people really save them."""
