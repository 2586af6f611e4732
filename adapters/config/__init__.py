"""The configuration file, its tables and its overrides."""
