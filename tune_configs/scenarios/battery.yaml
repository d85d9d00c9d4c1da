# The paper's scenario with batteries that a careless policy runs flat.
format: 1
base: paper
user_budget_j: 30
uav_budget_j: 130
