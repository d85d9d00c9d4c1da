"""Keeping a run folder: its files, its lock, and what it holds and lacks. No Ray."""
