"""Every choice of how a problem is solved."""
