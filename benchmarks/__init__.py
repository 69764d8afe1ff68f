"""Speed, error and memory against the alternatives. Run `make bench`."""
