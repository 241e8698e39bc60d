"""Training from end to end, and the choice among candidates."""
