"""Summing the slope and the curvature of a cost in a gain K, by Gauss and Newton's approximation."""

import numpy as np

from dhinf_ros._arrays import Array, tr


class Slopes:
    """In the entries of K that are `free`, a mask of its shape.

    A change dK moves each signal by `left` dK `right`, where both are stacks with a matrix for each frequency.
    `trust` measures how far a step takes the loop from where its slopes were found.
    """

    def __init__(self, free: Array) -> None:
        self._rows, self._columns = np.nonzero(free)
        count = len(self._rows)
        self.gradient = np.zeros(count)
        self.curvature = np.zeros((count, count))
        self.trust = np.zeros((count, count))

    def add_squares(self, left: Array, value: Array, right: Array) -> None:
        """Of the summed squares of a signal that has this `value`."""
        whole = np.sum(tr(left.conj()) @ value @ tr(right.conj()), axis=0).real
        self.gradient += 2 * whole[self._rows, self._columns]
        self.curvature += self.squares(left, right)

    def squares(self, left: Array, right: Array) -> Array:
        """The second derivative of the summed squares of `left` dK `right`."""
        inputs, states = left.shape[-1], right.shape[-2]
        of_inputs = (tr(left.conj()) @ left).reshape(len(left), -1)
        of_states = (right.conj() @ tr(right)).reshape(len(left), -1)
        # The real part of a complex product, as one real product.
        products = np.hstack([of_inputs.real.T, -of_inputs.imag.T]) @ np.vstack([of_states.real, of_states.imag])
        rows, columns = self._rows, self._columns
        return np.asarray(
            2 * products.reshape(inputs, inputs, states, states)[rows[:, None], rows, columns[:, None], columns]
        )

    def add_soft_maximum(self, slopes: Array, shares: Array, weight: float, sharpness: float) -> None:
        """Of `weight` times a soft maximum, whose terms have these `shares` and `slopes` (terms, inputs, states)."""
        slopes = slopes[:, self._rows, self._columns]
        mean = shares @ slopes
        self.gradient += weight * mean
        self.curvature += weight * sharpness * ((slopes.T * shares) @ slopes - np.outer(mean, mean))
