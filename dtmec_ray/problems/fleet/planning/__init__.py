"""The assignment of tasks, the policies that do not learn, the optimum and the bound."""
