"""Explaining a past decision from the journal, in a command or in a process of the daemon's."""
