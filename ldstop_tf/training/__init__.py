"""The trainer, and the sweeps over k that it runs."""
