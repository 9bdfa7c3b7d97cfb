"""Observables: what is constrained. Every family is a set of monomials of features."""
