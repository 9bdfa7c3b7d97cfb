"""Methods: what a step's targets are, and what is moved to meet them."""
