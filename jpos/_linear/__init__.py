"""The argument `linear`: grids, their modes, and the operator on a whole state."""
