"""Arrays of trajectories: their sums, their random numbers and their place in memory."""
