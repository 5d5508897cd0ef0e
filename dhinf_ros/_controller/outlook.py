"""How a subsystem's loop is predicted to behave. It is stored with the controller, and no proof rests on it."""

from dhinf_ros._network.validation import Stored


class LoadResponse(Stored):
    """An output's answer to a load: its `peak`, the `offset` that stays, and the seconds to `recovery`, if ever.

    It has recovered once it stays within a tenth of its peak.
    """

    peak: float
    offset: float
    recovery: float | None = None


class Prediction(Stored):
    """For one `output`, after a step of this `size` in the input `load` that moves it most.

    The loop's answer stands beside those under a `pi` controller and with `no_control`.
    One that runs away is None.
    """

    output: str
    load: str
    size: float
    loop: LoadResponse | None = None
    pi: LoadResponse | None = None
    no_control: LoadResponse | None = None


class Outlook(Stored):
    """A prediction for each controlled output, and what the user must be told of them."""

    predictions: tuple[Prediction, ...] = ()
    warnings: tuple[str, ...] = ()
