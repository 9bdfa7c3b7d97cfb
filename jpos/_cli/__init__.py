"""The command `jpos`."""
