"""Powers and CPU frequencies for tasks whose destination is given."""
