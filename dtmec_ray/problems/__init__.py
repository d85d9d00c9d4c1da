"""The interface between a problem and everything else, and a folder for each problem."""
