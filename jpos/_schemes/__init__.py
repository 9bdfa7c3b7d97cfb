"""Schemes: how one trajectory takes one step."""
