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
        inputs, states = free.shape
        pairs_of_rows = self._rows[:, None] * inputs + self._rows
        self._pairs = (pairs_of_rows * states + self._columns[:, None]) * states + self._columns
        self.gradient = np.zeros(count)
        self.curvature = np.zeros((count, count))
        self.trust = np.zeros((count, count))

    def add_squares(self, left: Array, value: Array, right: Array) -> None:
        """Of the summed squares of a signal that has this `value`."""
        whole = np.sum(tr(left.conj()) @ value @ tr(right.conj()), axis=0).real
        self.gradient += 2 * whole[self._rows, self._columns]
        self.curvature += self.squares(left, right)

    def add_real_squares(self, values: Array, slopes: Array) -> None:
        """Of the summed squares of real `values` (terms,), which have these `slopes` (terms, inputs, states)."""
        slopes = slopes[:, self._rows, self._columns]
        self.gradient += 2 * values @ slopes
        self.curvature += 2 * slopes.T @ slopes

    def squares(self, left: Array, right: Array) -> Array:
        """The second derivative of the summed squares of `left` dK `right`."""
        # A Hermitian matrix's real part is symmetric and its imaginary part skew, so their sum holds both. In a
        # product of two such sums, adding the transpose cancels the mixed terms. This halves the work.
        of_inputs = (tr(left.conj()) @ left).reshape(len(left), -1)
        real, imaginary = right.real, right.imag
        mixed = np.concatenate([real + imaginary, imaginary - real], axis=-1)
        of_states = (np.concatenate([real, imaginary], axis=-1) @ tr(mixed)).reshape(len(left), -1)
        half = np.take((of_inputs.real - of_inputs.imag).T @ of_states, self._pairs)
        return np.asarray(half + half.T)

    def add_soft_maximum(self, slopes: Array, shares: Array, weight: float, sharpness: float) -> None:
        """Of `weight` times a soft maximum, whose terms have these `shares` and `slopes` (terms, inputs, states)."""
        slopes = slopes[:, self._rows, self._columns]
        mean = shares @ slopes
        self.gradient += weight * mean
        self.curvature += weight * sharpness * ((slopes.T * shares) @ slopes - np.outer(mean, mean))
