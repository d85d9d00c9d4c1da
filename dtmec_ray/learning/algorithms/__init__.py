"""One file for each algorithm, named as studies name it, with an `ALGORITHM`. Nothing else needs to know of it."""
