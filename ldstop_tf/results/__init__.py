"""What a sweep gives back: estimates, tables, plots, stored files and driven processes."""
