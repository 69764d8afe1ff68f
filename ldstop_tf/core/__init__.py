"""The protocols, records and policies that every other layer speaks in."""
