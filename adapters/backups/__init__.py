"""Backups. One is a SQLite journal, whether it is of a single daemon or of a cluster."""
