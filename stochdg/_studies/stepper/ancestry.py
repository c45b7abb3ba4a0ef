"""A Parameter that only observables hold follows its paths through `resample`, whether it has been measured or not.

Until it is measured, a Stepper cannot know that it is its own. So the values that it is due are worked out for every
Parameter of the right length, and given to those that turn up.
"""

from __future__ import annotations

import weakref
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from ..._model.parameter import Parameter, living_parameters


class _Account(NamedTuple):
    """`held` is the Parameter's own array and `seen` a copy of it, which tell when the user has given new values."""

    parameter: weakref.ref[Parameter]
    held: np.ndarray
    seen: np.ndarray
    # What the user gave, and the paths' origins at that time.
    given: np.ndarray
    origins: np.ndarray
    due: np.ndarray


class Ancestry:
    """`stated` are the equation's Parameters. It replaces its list and never changes it."""

    def __init__(self, stated: Collection[Parameter]) -> None:
        self._stated, self._accounts = set(stated), list[_Account]()

    def _standing_accounts(self) -> Iterator[tuple[Parameter, _Account]]:
        for account in self._accounts:
            parameter = account.parameter()
            if parameter and parameter.values is account.held and np.array_equal(account.held, account.seen):
                yield parameter, account

    def _all_accounts(self, origins: np.ndarray) -> Iterator[_Account]:
        standing = dict(self._standing_accounts())
        for parameter in living_parameters():
            if parameter in standing:
                yield standing[parameter]
            elif parameter not in self._stated and len(parameter.values) == len(origins):
                values = parameter.values.copy()
                yield _Account(weakref.ref(parameter), parameter.values, values, values, origins, values)

    def resample(self, origins: np.ndarray, parents: np.ndarray) -> None:
        self._accounts = [one._replace(due=one.due[parents]) for one in self._all_accounts(origins)]

    def restore(self, origins: np.ndarray, restored: np.ndarray) -> None:
        """A file knows each path's origin, and nothing of the generations between."""

        def due(account: _Account) -> np.ndarray:
            if np.array_equal(account.origins, restored):
                return account.given
            is_first = np.array_equal(account.origins, np.arange(len(origins)))
            return account.given[restored] if is_first else account.due

        self._accounts = [one._replace(due=due(one)) for one in self._all_accounts(origins)]

    def deliver(self, measured: Collection[Parameter]) -> None:
        accounts = []
        for parameter, account in list(self._standing_accounts()):
            if parameter in measured and not np.array_equal(account.due, account.seen):
                parameter.values = account.due
                account = account._replace(held=parameter.values, seen=account.due)
            accounts.append(account)
        self._accounts = accounts
