"""Transitions of a mixture, which its samplers share."""
