"""What data that a model has not seen say of it: its loss, and the size of its error bars."""
