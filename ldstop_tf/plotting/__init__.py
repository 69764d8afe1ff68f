"""Matplotlib figures, drawn from points."""
