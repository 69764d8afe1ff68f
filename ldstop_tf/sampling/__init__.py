"""Running walkers under a fixed control, and the estimates that come from them."""
