"""What each option of a task costs."""
