"""Quotas: their terms, what an epoch has used of them, and what outlasts epochs."""
