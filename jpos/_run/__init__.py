"""One ensemble's way from the checked arguments to the final time."""
