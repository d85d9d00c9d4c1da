"""The paper's problem: one UAV, users who take turns, and energy budgets."""
