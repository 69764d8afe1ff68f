"""The numbers that steer listing and growing. None has units."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    """Lengths are in steps of the rule, and depths in natural logarithms of a flux."""

    most_states: int = 2**20
    most_moves: int = 2**24  # states × moves
    most_numbers: int = 2**28  # states × moves × the size of a state
    few_states: int = 2**14  # so few are listed even where a region would do
    long: int = 1024  # unless one count takes more values than this
    most_coordinates: int = 16
    most_species: int = 4  # independent directions in which counts range widely
    wide: float = 64.0  # the range of such a count
    near: float = 2.0**22  # basins are looked for this far out,
    listable: float = 2.0**32  # can be listed this far,
    horizon: float = 2.0**80  # and what still rises here is taken to rise for ever
    scouts: int = 192
    most_basins: int = 24
    most_stages: int = 48
    cold: float = 3.0  # a rim this deep encloses its basin
    visited: float = 6.0  # a state no deeper than this belongs to the basin
    deepest: float = 500.0
    safety: float = 10.0  # on errors extrapolated from one stage to the next
    loosest: float = 1e-3  # a relative error beyond which an error is not vouched for
    sharp: float = 1e-8  # and one within which no second solver is tried
    at_zero: float = 1e-7  # the relative error aimed at in a and λ'', where λ is 0
    typical_states: int = 256


POLICY = Policy()
