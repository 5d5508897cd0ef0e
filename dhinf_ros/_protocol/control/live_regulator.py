"""What a node's regulator can do besides control: add an excitation, and run beside another before it takes over."""

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.runtime.regulator import Regulator

# Neighbours correct their integrators at the same time, and each feels the other's, so a whole step could overshoot.
_CORRECTION = 0.5


class LiveRegulator(Regulator):
    """`excitation` is added to the command of the present sample, before the limits."""

    excitation: Array | None = None

    def command(self) -> Array:
        if self.excitation is None:
            return super().command()
        offset = self.u_offset
        self.u_offset = offset + self.excitation
        try:
            return super().command()
        finally:
            self.u_offset = offset

    def settle(self) -> None:
        takes_applied = self._actuator.saturated or self.samples < self._fade
        super().settle()
        if self.excitation is not None and not takes_applied:
            self.stepper.amend(self.excitation)

    def follow(self, applied: Array) -> None:
        """In place of `command` and `settle`, while another controller has the actuator and gave `applied`.

        The filters take that input, and the integrators move to where they would have given it too.
        """
        stepper = self.stepper
        self.aimed = applied
        self._feedback = applied - self.u_offset
        error = self._feedback - stepper.output()
        stepper.advance(self._feedback)
        gains = stepper._nominal[stepper.part.order :, stepper._integrators]
        if gains.size:
            stepper._state[stepper._integrators] += _CORRECTION * np.linalg.lstsq(gains, error, rcond=1e-6)[0]
        self.samples += 1

    def take_over(self) -> Array:
        """The next command is the last one that was applied, and what is left of the difference fades. Return xi."""
        self.samples = 0
        return self.stepper._state.copy()
