"""What the user states: the equation, its states and its start."""
