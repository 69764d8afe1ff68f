"""Reading what users hold (matrices, graphs, tables, functions) and refusing the rest."""
