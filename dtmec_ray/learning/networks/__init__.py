"""Torch modules that problems and algorithms share."""
