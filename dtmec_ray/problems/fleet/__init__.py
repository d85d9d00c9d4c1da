"""A fleet of UAVs that take time to fly, with seats that users compete for and latency in the objective."""
