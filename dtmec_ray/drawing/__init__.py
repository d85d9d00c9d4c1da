"""The look of all figures, and maps."""
