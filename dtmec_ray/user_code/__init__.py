"""Finding, carrying and fingerprinting a user's modules and classes."""
