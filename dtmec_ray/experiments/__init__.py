"""Studies: their configuration, execution on Ray and stored results."""
