"""Who serves each task: episode rules, baseline policies and the optimum."""
