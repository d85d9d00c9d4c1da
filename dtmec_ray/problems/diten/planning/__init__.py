"""The policies that do not learn, the optimum and the bound."""
