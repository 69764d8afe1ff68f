"""Ways to take the mean of the local SCGF: walkers, draws, tables and populations."""
