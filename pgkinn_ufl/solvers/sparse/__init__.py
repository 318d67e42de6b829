"""Sparse direct solves."""
