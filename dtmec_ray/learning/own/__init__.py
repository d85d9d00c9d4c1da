"""Training and scoring a user's own learner. Nothing here needs RLlib or torch."""
