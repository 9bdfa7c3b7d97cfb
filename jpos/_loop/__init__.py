"""One ensemble's way from the first time to the last."""
