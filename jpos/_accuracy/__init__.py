"""`estimate`: measuring the three errors, and choosing sizes that meet a tolerance."""
