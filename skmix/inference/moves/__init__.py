"""Transitions that samplers are put together from."""
