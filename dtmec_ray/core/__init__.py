"""The interfaces between the framework and a problem, a trainer or a policy."""
