"""The things that have prices. A column is a user, or one topic of a user."""

from array import array
from typing import Any, cast, final

import numpy as np
from mypy_extensions import mypyc_attr

from allocator.certificate.quota_columns import Charges, QuotaColumn, QuotaColumns
from allocator.certificate.table import Indices, OfferTable, Selection
from allocator.valuations.base import Floats, Majorant
from allocator.valuations.specs import AnyValuation


@final
@mypyc_attr(acyclic=True)
class UserColumns:
    """Where one user's offers go in a table."""

    def __init__(self, name: str, valuation: AnyValuation) -> None:
        self.name, self.valuation = name, valuation
        self.is_custom = valuation.majorant is None
        # Both are set when the user joins the epoch.
        self.number = self.column = -1
        self.topics: dict[str, int] = {}
        # Their quotas by win and by spend that the optimum obeys.
        self.quotas: list[QuotaColumn] = []


@final
class Columns:
    """The users and columns of one epoch, numbered as they are met, and their parameters."""

    def __init__(self) -> None:
        self.users: list[UserColumns] = []
        self.owners: list[UserColumns] = []
        self.topics: list[str | None] = []
        self.topic_count = 0
        # By user, where `adjust` has changed it: the largest under which an arrival was decided.
        self.largest_budgets: dict[str, float] = {}
        self.quotas = QuotaColumns()
        # How often the optimum's budgets and amounts have changed.
        self.changes = 0
        # These arrays are filled in only when they are read, which most short epochs never do.
        self._majorants: dict[type, tuple[int, Majorant | None]] = {}
        self._family, self._user = array("b"), array("i")
        self._weight, self._parameter = array("d"), array("d")

    def __len__(self) -> int:
        return len(self.owners)

    def add_user(self, user: UserColumns) -> None:
        """Give a user who joins the epoch their number and their own column."""
        user.number, user.column = len(self.users), len(self.owners)
        self.users.append(user)
        self.owners.append(user)
        self.topics.append(None)

    def add_topic(self, user: UserColumns, topic: str) -> int:
        """Give one of a user's topics the next column, and return it."""
        user.topics[topic] = column = len(self.owners)
        self.owners.append(user)
        self.topics.append(topic)
        self.topic_count += 1
        return column

    def linked_quotas(self) -> QuotaColumns:
        """The quotas, with every user's links to them. The epoch must have had an arrival."""
        for user in self.users[self.quotas.linked_users() :]:
            self.quotas.link(user.quotas, user.valuation.weight)
        return self.quotas

    def charges(self, table: OfferTable) -> Charges:
        """What each of a table's offers would take of the quotas by cost and by win."""
        return self.linked_quotas().charges(table, self.user_of(table.first_columns()))

    def user_of(self, column: Indices) -> Indices:
        """The number of the user who owns each of these columns."""
        return cast(Indices, self._read(self._user, np.int32, column))

    def weight(self, column: Indices) -> Floats:
        """The weight of each of these columns: its user's, times its topic's if it has one."""
        return cast(Floats, self._read(self._weight, np.float64, column))

    def parameter(self, column: Indices) -> Floats:
        """The valuation's parameter, such as a budget, for each of these columns."""
        return cast(Floats, self._read(self._parameter, np.float64, column))

    def families(self, column: Indices) -> list[tuple[Majorant, Selection]]:
        """Each majorant, with the places in `column` that it covers."""
        self._describe_new()
        known = [(number, each) for number, each in self._majorants.values() if each is not None]
        if len(self._majorants) == 1:
            return [(majorant, slice(None)) for _, majorant in known]
        family = self._read(self._family, np.int8, column)
        return [(majorant, np.flatnonzero(family == number)) for number, majorant in known]

    def _read(self, values: Any, kind: Any, column: Indices) -> Any:
        self._describe_new()
        return np.frombuffer(values, kind).take(column)

    def _describe_new(self) -> None:
        for column in range(len(self._user), len(self.owners)):
            user, topic = self.owners[column], self.topics[column]
            valuation = user.valuation
            majorant = valuation.majorant
            family = self._majorants.setdefault(type(majorant), (len(self._majorants), majorant))
            self._family.append(family[0])
            self._user.append(user.number)
            self._weight.append(valuation.weight * (valuation.topic_weight(topic) if topic else 1))
            self._parameter.append(valuation.parameter())
