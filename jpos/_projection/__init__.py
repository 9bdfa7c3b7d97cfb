"""Projections: moving an ensemble until its means meet their targets."""
