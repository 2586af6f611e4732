"""Driving the engine from a recorded log."""
