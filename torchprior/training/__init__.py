"""Training: with a truth on simulated instruments, and on measurements alone."""
