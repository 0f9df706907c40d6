"""What the data can tell about an operator that does not fit them. Each item is judged alone."""
