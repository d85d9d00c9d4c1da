"""The fleet as a PettingZoo and a Gymnasium environment, on one batched implementation."""
