"""How a call is run: whole or in pieces, step by step or as a graph."""
