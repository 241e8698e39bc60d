"""Centres, assignment and probing."""
