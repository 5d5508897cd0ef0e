"""Summing the gradient and the Hessian of a cost in a gain K, by Gauss and Newton's approximation."""

import numpy as np

from dhinf_ros._arrays import Array, tr


class Derivatives:
    """In the entries of K that are `free`, a mask of its shape.

    A change dK moves a signal (points, rows, columns) by `left` (points, rows, m) dK `right` (points, states, columns).
    The quadratic form `trust` measures how far a step takes the loop from where these derivatives were found.
    """

    def __init__(self, free: Array) -> None:
        self._rows, self._columns = np.nonzero(free)
        count = len(self._rows)
        inputs, states = free.shape
        pairs_of_rows = self._rows[:, None] * inputs + self._rows
        self._pairs = (pairs_of_rows * states + self._columns[:, None]) * states + self._columns
        self.gradient = np.zeros(count)
        self.hessian = np.zeros((count, count))
        self.trust = np.zeros((count, count))

    def add_squares(self, left: Array, value: Array, right: Array) -> None:
        """Of the summed squares of a signal that has this `value`."""
        whole = np.sum(tr(left.conj()) @ value @ tr(right.conj()), axis=0).real
        self.gradient += 2 * whole[self._rows, self._columns]
        self.hessian += self.squares(left, right)

    def add_real_squares(self, values: Array, gradients: Array) -> None:
        """Of the summed squares of real `values` (terms,), which have these `gradients` (terms, inputs, states)."""
        gradients = gradients[:, self._rows, self._columns]
        self.gradient += 2 * values @ gradients
        self.hessian += 2 * gradients.T @ gradients

    def squares(self, left: Array, right: Array) -> Array:
        """The second derivative of the summed squares of `left` dK `right`."""
        # A Hermitian matrix's real part is symmetric and its imaginary part skew, so their sum holds both. In a
        # product of two such sums, adding the transpose cancels the mixed terms. This halves the work.
        of_inputs = (tr(left.conj()) @ left).reshape(len(left), -1)
        mixed = np.concatenate([right.real + right.imag, right.imag - right.real], axis=-1)
        of_states = (np.concatenate([right.real, right.imag], axis=-1) @ tr(mixed)).reshape(len(left), -1)
        half = np.take((of_inputs.real - of_inputs.imag).T @ of_states, self._pairs)
        return np.asarray(half + half.T)

    def add_soft_maximum(self, gradients: Array, shares: Array, weight: float, sharpness: float) -> None:
        """Of `weight` times a soft maximum, whose terms have these `shares` and `gradients` (terms, inputs, states)."""
        gradients = gradients[:, self._rows, self._columns]
        mean = shares @ gradients
        self.gradient += weight * mean
        self.hessian += weight * sharpness * ((gradients.T * shares) @ gradients - np.outer(mean, mean))
