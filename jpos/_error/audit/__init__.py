"""Tests of a finished run for what its steps cannot see. All judge values, never a
trace."""
