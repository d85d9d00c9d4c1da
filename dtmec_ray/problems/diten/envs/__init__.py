"""The Gymnasium environment and its batched form."""
