"""The automatic steps and the checks, and the order in which a call goes through them."""
