"""Deterministic solvers, one equation a file."""
