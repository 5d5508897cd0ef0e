"""Passing what a limit will cut off an input to a weaker one that does the same job."""

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.regime import ActiveModel


class Handover:
    """A `Stage`. It comes before the probe, which is to test each input by itself."""

    def __init__(self, model: ActiveModel) -> None:
        self._model = model

    def apply(self, command: Array) -> tuple[Array, str]:
        """As `Stage.apply`. It gives no reason, as it acts only where a limit gives one."""
        return self._model.now.stand_ins.handed_over(command), ""
