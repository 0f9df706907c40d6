"""Large signals, solved in overlapping tiles."""
