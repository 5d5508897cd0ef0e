"""The loads that measured disturbances are expected to put on a subsystem, now and ahead."""

from collections.abc import Mapping

import numpy as np

from dhinf_ros._arrays import Array
from dhinf_ros._controller.compiled.feeds import OUTLOOK, Feeds
from dhinf_ros._controller.compiled.regime import Regime
from dhinf_ros._controller.runtime.reference.credit import MEMORY, Credit

_PRIOR = 0.1  # of the credit's memory, for which the log's evidence counts


class ExpectedLoads:
    """Each sample: `advance`, and later `learn`.

    Attributes:
        shares: How far each feed is used, as (feeds,). They start as in the log, and follow what the plant bears out.
    """

    def __init__(self, regime: Regime, feeds: Feeds) -> None:
        self._feeds = feeds
        self._one_step = regime.one_step if regime.is_statistical else None
        self._values = np.array([one.mean for one in feeds.effects])
        self._loads = np.zeros(feeds.steps.shape)
        self._logged_shares = self.shares = np.array([one.share for one in feeds.effects])
        self._priors = _PRIOR * MEMORY * regime.scales.response * np.array([one.power for one in feeds.effects])
        self._credit = Credit(1 + len(feeds.effects), regime.scales.response)
        self._acted = self._loads[:, 0]
        self._carried = np.zeros(feeds.steps.shape[2])  # so that a change of the shares makes no jump
        self._kept = 1 - 1 / (MEMORY * regime.scales.response)
        self._learned: Array | None = None
        self._is_known = np.zeros(len(self._values), dtype=bool)

    @property
    def now(self) -> Array:
        """The load on each logged state in this sample, as (states,)."""
        return np.asarray(self.shares.dot(self._loads[:, 0]) + self._carried)

    def settle_at(self, outlooks: Mapping[str, Array]) -> None:
        """As if the signals had had their present values for ever."""
        means = np.array([one.mean for one in self._feeds.effects])
        values = self._own(outlooks)[:, 0]
        self._is_known = np.isfinite(values)
        self._values = np.where(self._is_known, values, means)
        self._loads[:] = (self._values - means)[:, None, None] * self._feeds.steps[:, -1:]

    def advance(self, outlooks: Mapping[str, Array]) -> Array:
        """Begin a sample with the newest outlooks by subsystem.

        Returns:
            The load's changes after 1, 2, ... samples, as (samples, states).
        """
        feeds, own = self._feeds, self._own(outlooks)
        is_known = np.isfinite(own[:, 0])
        own = np.where(is_known[:, None], own, self._values[:, None])
        # A signal's first value is where it has been, and no step. The feedback has taken up its load.
        changes = (own[:, 0] - self._values) * self._is_known
        self._values = own[:, 0]
        self._is_known |= is_known
        self._acted = self._loads[:, 0].copy()
        self._loads[:, :-1] = self._loads[:, 1:]
        self._loads += changes[:, None, None] * feeds.steps
        ahead = np.diff(self._loads[:, : feeds.of_outlook.shape[1] + 1], axis=1)
        if (foreseen := own - own[:, :1]).any():
            ahead += (feeds.of_outlook @ foreseen[:, None, :, None])[..., 0]
        return np.tensordot(self.shares, ahead, 1)

    def learn(self, load: Array | None) -> None:
        """Take the `load` (states,) that led to this sample, if it is known."""
        if self._one_step is None or load is None:
            self._learned = None
            return
        rows = np.vstack((load, self._acted)).dot(self._one_step.whitening.T)
        if self._learned is not None:
            self._credit.note(rows - self._learned)
            shares = self._better_shares()
            self._carried = self._kept * self._carried + (self.shares - shares).dot(self._loads[:, 0])
            self.shares = shares
        self._learned = rows

    def _better_shares(self) -> Array:
        """One step of Jacobi's iteration towards the least squares is enough, as those move slowly."""
        products = self._credit.products[1:]
        pulls = products[:, 0] - products[:, 1:].dot(self.shares) + self._priors * (self._logged_shares - self.shares)
        weights = len(pulls) * (products[:, 1:].diagonal() + self._priors) + 1e-300
        return np.asarray(self.shares + pulls / weights).clip(0, 1)

    def _own(self, outlooks: Mapping[str, Array]) -> Array:
        unknown = np.full(len(OUTLOOK), np.nan)
        return np.array([outlooks[name][row] if name in outlooks else unknown for name, row in self._feeds.sources])
