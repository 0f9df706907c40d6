"""Faults of an acquisition's units: its rows, columns, frames, lines of k-space or views."""
