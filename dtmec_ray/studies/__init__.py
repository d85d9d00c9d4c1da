"""Describing a study: its format, its schemes, and the work that it stands for. Nothing here needs Ray."""
