"""Well-mixed chemical reactions."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike

from ldstop_tf.errors import InputError
from ldstop_tf.inputs import options
from ldstop_tf.processes.local import LocalJumpProcess
from ldstop_tf.processes.observable import Observable

_HIGHEST_ORDER = 32


class ReactionNetwork(LocalJumpProcess):
    """Counts of molecules that react by stochastic mass action.

    A reaction's propensity is its rate constant times x(x − 1)...(x − n + 1) for each species of
    which it takes n molecules. There is no 1/n! and no volume: put those in the constant. So
    2X → 3X with constant c fires at rate c x(x − 1).

    Args:
        reactants: `[reactions, species]`: the molecules that each reaction takes. With one
            species, a flat list will do.
        products: The molecules that it gives, in the same shape.
        rate_constants: One a reaction. List a reverse reaction as a row of its own.
        x0: The starting counts, which also fix any conserved totals.
        species: Names for the columns, for use in `count`.
    """

    def __init__(
        self,
        reactants: ArrayLike,
        products: ArrayLike,
        rate_constants: ArrayLike,
        x0: ArrayLike,
        species: Sequence[str] | None = None,
    ) -> None:
        super().__init__(x0=np.atleast_1d(_whole_numbers("x0", x0)))
        if self.x0.ndim != 1 or not self.x0.size:
            raise InputError(f"x0 has shape {self.x0.shape}. Give one count a species.")
        self.rate_constants = np.atleast_1d(options.finite_array("rate_constants", rate_constants))
        if self.rate_constants.ndim != 1 or (self.rate_constants < 0).any():
            raise InputError("`rate_constants` must hold one number a reaction, none negative.")
        self.reactants = self._stoichiometry("reactants", reactants)
        self.products = self._stoichiometry("products", products)
        options.within_limit(
            "The number of molecules of one species that a reaction takes",
            self.reactants.max(initial=0),
            "`reactants` holds stoichiometric coefficients, not counts.",
            _HIGHEST_ORDER,
        )
        self._changes = self.products - self.reactants
        idle = ~self._changes.any(axis=1)
        if idle.any():
            raise InputError(
                f"Reaction {idle.argmax()} has the same reactants and products, so it changes "
                "nothing. Leave it out."
            )
        self.species = names = None if species is None else list(species)
        if names is not None and not len(set(names)) == len(names) == len(self.x0):
            raise InputError(f"`species` must hold {len(self.x0)} different names, one a count.")

    def _stoichiometry(self, name: str, given: ArrayLike) -> np.ndarray:
        table, shape = _whole_numbers(name, given), (len(self.rate_constants), len(self.x0))
        if table.ndim == 1 and 1 in shape and table.size == np.prod(shape):
            table = table.reshape(shape)
        if table.shape != shape:
            raise InputError(
                f"`{name}` has shape {table.shape}, and must be [reactions, species] = {shape}: "
                "a row for each rate constant and a column for each count in x0."
            )
        return table

    def propensities(self, x: tf.Tensor) -> tf.Tensor:
        """`[batch, reactions]`: the rate of each reaction at the counts `[batch, species]`."""
        return _arrangements(x[:, None, :], self.reactants) * self.rate_constants

    def moves(self, x: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The counts after each reaction, and the propensities."""
        return x[:, None, :] + self._changes, self.propensities(x)

    def count(self, species: int | str = 0) -> Observable:
        """The number of molecules of one species, given by its column or its name."""
        if isinstance(species, str):
            if self.species is None:
                raise InputError(
                    f"The species have no names, so {species!r} is not known. Give its column, "
                    "or pass `species=[...]` to ReactionNetwork."
                )
            column = self.species.index(options.one_of("species", species, self.species))
        else:
            column = options.count("species", species, least=0)
            if column >= len(self.x0):
                raise InputError(f"species={column}, but the last column is {len(self.x0) - 1}.")
        name = self.species[column] if self.species else f"species {column}"
        return Observable(f=lambda x: x[:, column], name=name)

    def activity(self) -> Observable:
        """The number of reactions in unit time."""
        return Observable(g=1.0, name="activity")

    def current(self, weights: ArrayLike) -> Observable:
        """A weighted count of reactions in unit time.

        Args:
            weights: One a reaction. For a net flux, 1 on a reaction, −1 on its reverse, else 0.
        """
        weights = options.finite_array("weights", weights)
        if weights.shape != self.rate_constants.shape:
            raise InputError(
                f"`weights` has shape {weights.shape}. Give one for each of the "
                f"{len(self.rate_constants)} reactions."
            )
        return Observable(g=weights, name="current")

    def entropy_production(self) -> Observable:
        """The log ratio of each reaction's propensity to its reverse's, summed, in unit time.

        The reverse has reactants and products swapped, so two pathways with the same net change
        are told apart. Rows that repeat a reaction count as one, with their constants added.
        """
        rows = np.hstack([self.reactants, self.products])
        swapped = np.hstack([self.products, self.reactants])
        forward, backward = (
            (wanted[:, None] == rows).all(axis=2) @ self.rate_constants
            for wanted in (rows, swapped)
        )
        one_way = (self.rate_constants > 0) & (backward == 0)
        if one_way.any():
            raise InputError(
                f"The entropy production is infinite, because reaction {one_way.argmax()} cannot "
                "be reversed. Add a row with its reactants and products swapped and a positive "
                "rate constant, or use `current`."
            )
        ratio = np.divide(forward, backward, out=np.ones(len(rows)), where=backward > 0)

        def g(x: tf.Tensor) -> tf.Tensor:
            there = _arrangements(x[:, None, :], self.reactants)
            back = _arrangements(x[:, None, :] + self._changes, self.products)
            one = tf.ones_like(there)
            return tf.math.log(tf.where(there > 0, ratio * there / tf.maximum(back, one), one))

        return Observable(g=g, name="entropy production")


def _arrangements(counts: tf.Tensor, taken: np.ndarray) -> tf.Tensor:
    """`[batch, reactions]`: the product over species of the falling factorials."""
    factors = tf.ones_like(counts) * np.ones(taken.shape)
    for already in range(int(taken.max(initial=0))):
        needed = (taken > already).astype(float)
        factors *= tf.maximum(counts - already, 0) * needed + (1 - needed)
    return tf.reduce_prod(factors, axis=2)


def _whole_numbers(name: str, value: ArrayLike) -> np.ndarray:
    array = options.finite_array(name, value)
    if (array < 0).any() or (array != np.round(array)).any():
        raise InputError(f"`{name}` must hold numbers of molecules: whole, and not negative.")
    return array
