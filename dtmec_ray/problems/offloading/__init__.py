"""What the two offloading models share: the map, physics, allocation, audit, files, explanations and the suite."""
