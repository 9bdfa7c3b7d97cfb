"""What a trace shows of a function's structure. Only the plan reads it."""
