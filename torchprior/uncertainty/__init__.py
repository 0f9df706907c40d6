"""The posterior: its draws, its variance, and what it says of the fit."""
