"""The paper's allocations, and what budgets add to the shared ones."""
