"""Processes: what is being studied. Each takes its definition as arguments or by subclassing."""
