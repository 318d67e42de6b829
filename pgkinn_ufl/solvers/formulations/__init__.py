"""The energy form and the strong form."""
