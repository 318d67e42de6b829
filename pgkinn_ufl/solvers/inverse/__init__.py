"""Coefficients and laws from measurements."""
