"""What the user states, and its checks."""
