"""A fleet of UAVs that take time to fly, with channels that users compete for and latency in the objective."""
