"""The powers and CPU frequencies of chosen options: the paper's Algorithm 2, and the true minimum."""
