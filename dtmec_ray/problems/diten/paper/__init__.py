"""The paper's claims and figures, judged and drawn from a run's tables."""
