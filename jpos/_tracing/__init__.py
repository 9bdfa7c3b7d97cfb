"""A user's functions as traces: repaired, differentiated and applied to all paths."""
