"""What each option of a task costs, and what the budgets allow."""
