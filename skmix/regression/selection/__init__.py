"""Choosing among models, by their evidence."""
