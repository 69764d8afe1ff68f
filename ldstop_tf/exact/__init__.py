"""Reference values of λ(k) from linear algebra, to check a trained result against.

Nothing here simulates or trains, and training never calls it. Start with `scgf`.
"""

from ldstop_tf.exact.choice import scgf
from ldstop_tf.exact.eigenvalue import scgf_eigenvalue
from ldstop_tf.exact.grid import scgf_grid
from ldstop_tf.exact.riccati import scgf_riccati

__all__ = ["scgf", "scgf_eigenvalue", "scgf_grid", "scgf_riccati"]
