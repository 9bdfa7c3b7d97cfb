"""Diffusions: how each kind moves a state, and what it adds to a step of second order."""
