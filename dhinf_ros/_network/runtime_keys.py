"""The keys under `runtime` in a network file. docs/faults.md describes them."""

from typing import Annotated, Literal

from pydantic import Field, PositiveFloat, PositiveInt

from dhinf_ros._network.validation import Section


class RuntimeKeys(Section):
    """Deadlines and reactions of the running nodes."""

    deadline: Annotated[float, Field(gt=0, le=0.9)] = 0.5
    max_misses: PositiveInt = 5
    state_timeout: PositiveFloat | None = None
    peer_timeout: PositiveFloat = 2.0
    start_timeout: PositiveFloat = 600.0
    solve_timeout: PositiveFloat = 1800.0
    hop_time: PositiveFloat = 0.0002
    switch_on_samples: Annotated[int, Field(ge=0)] = 10
    on_model_change: Literal["safe", "warn", "redesign"] = "safe"
