"""Recorded movement: a reader for each format, and tracks cut into episodes."""
