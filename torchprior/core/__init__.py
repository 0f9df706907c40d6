"""The problem of a call, its Gaussian, and the loop. Nothing here guesses."""
