"""The run folder: its files, its lock, and the work that it holds and lacks. Nothing here needs Ray."""
