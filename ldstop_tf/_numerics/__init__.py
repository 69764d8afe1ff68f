"""Linear algebra and statistics, in NumPy and SciPy."""
