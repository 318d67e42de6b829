"""One network over space and time."""
