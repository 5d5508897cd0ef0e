"""How a subsystem's loop is predicted to behave. It is stored with the controller, and no proof rests on it."""

from pydantic import Field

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
    One that does not settle is None, and so is `pi` where none was found that does.
    """

    output: str
    load: str
    size: float
    loop: LoadResponse | None = None
    pi: LoadResponse | None = None
    no_control: LoadResponse | None = None


class HeldOut(Stored):
    """How well the model predicts `horizon` samples ahead, on the half of the log that it was not fitted to.

    `errors` has each controlled output's error, as a share of its change in that time.
    """

    horizon: int = Field(ge=1)
    errors: dict[str, float]


class Outlook(Stored):
    """A prediction for each controlled output, what the user must be told of them, and how good their model is."""

    predictions: tuple[Prediction, ...] = ()
    warnings: tuple[str, ...] = ()
    held_out: HeldOut | None = None
