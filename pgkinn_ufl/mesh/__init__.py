"""Cells, groups, generators, refinement and point location."""
