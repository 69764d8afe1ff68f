"""Finite times: summed on lists and grids, or sampled under a control that fades at the end."""
