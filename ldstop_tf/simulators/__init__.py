"""Simulators: a process, an observable and a control together, as TensorFlow operations."""
