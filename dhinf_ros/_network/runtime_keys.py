"""The keys under `runtime` in a network file. They are the nodes' ROS parameters too; docs/faults.md has more."""

from typing import Literal

from pydantic import Field

from dhinf_ros._network.validation import Section


class RuntimeKeys(Section):
    """Deadlines and reactions of the running nodes."""

    deadline: float = Field(
        default=0.5,
        gt=0,
        le=0.9,
        description="The share of a sample for which a node waits for its neighbours' messages.",
    )
    max_misses: int = Field(
        default=5, ge=1, description="The number of missed or skipped samples in a row that is a fault."
    )
    state_timeout: float | None = Field(
        default=None, gt=0, description="The age in seconds at which a state is stale. If unset, 2.5 samples."
    )
    peer_timeout: float = Field(default=2.0, gt=0, description="The silence in seconds after which a peer is dead.")
    start_timeout: float = Field(
        default=600.0,
        gt=0,
        description="The seconds for which a network's first enable waits for every node and state.",
    )
    enable_timeout: float = Field(
        default=5.0, gt=0, description="The seconds in which every node must prove healthy after any later enable."
    )
    solve_timeout: float = Field(default=1800.0, gt=0, description="The seconds that a solve may take.")
    clock_timeout: float | None = Field(
        default=None, gt=0, description="The real seconds for which /clock may stand still. If unset, for ever."
    )
    frozen_samples: int | None = Field(
        default=None,
        ge=0,
        description="The repeats of one reading that are a fault; 0 is never. If unset, the log decides.",
    )
    hop_time: float = Field(
        default=0.0002, gt=0, description="The least time in seconds that one exchange is assumed to take."
    )
    switch_on_samples: int = Field(default=10, ge=0, description="The length in samples of the fade at switch-on.")
    on_model_change: Literal["safe", "warn", "redesign"] = Field(
        default="safe", description="What a node does when new data contradict its consistency set."
    )
    reach: Literal["neighbors", "all"] = Field(
        default="neighbors",
        description="Whom a node can exchange messages with. With all, a long network solves and agrees far sooner.",
    )
