"""Atomic files and the formats in them."""
