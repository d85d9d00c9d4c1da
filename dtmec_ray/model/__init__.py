"""The system model: scenarios, instances, physics, plans and their audit."""
