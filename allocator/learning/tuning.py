"""How strongly a learnt price reacts to what the period shows.

These constants, and those beside the formulas in this package, were fitted together on seeded weeks
of budgets and of capacities. Results change little around them; `make bench ONLY=learning` checks.
"""

from typing import Final, final

from allocator.messages.learnt import LARGEST_FIGURE, LimitKind


@final
class Tuning:
    """The gains for one kind of limit, in units of its price's scale."""

    def __init__(self, kind: LimitKind) -> None:
        """Money is worth the same wherever it goes, and so is tuned otherwise than other units."""
        self.kind: Final[LimitKind] = kind
        is_money = kind != "units"
        # On what is really left, against the plan.
        self.steering: Final = 0.55 if is_money else 0.4
        # On the tally's ratio to the plan, without a past price and with one.
        self.searching: Final = 0.15 if is_money else 0.8
        self.correcting: Final = 0.12
        # On the tally's lead over the plan.
        self.lead: Final = 0.6 if is_money else 0.12
        # The price of a limit that is just on plan. It lets those who are behind win close calls.
        self.margin: Final = 0.1 if is_money else 0.0
        # Where all budgets would be spent many times over, their prices can rise together without
        # end. A higher past price than this says nothing more, and would mislead on a quieter day.
        self.largest_past_price: Final = 1.6 if kind == "budget" else LARGEST_FIGURE


OF_BUDGET: Final = Tuning("budget")
OF_SPEND: Final = Tuning("spend")
OF_UNITS: Final = Tuning("units")
TUNINGS: Final = {each.kind: each for each in (OF_BUDGET, OF_SPEND, OF_UNITS)}

# In units of a limit's response: how far its price moves with the logarithm of the arrivals, and
# with that of its use or its amount. Both are above 1, since the prices of rivals move too.
BY_ARRIVALS: Final = 1.5
BY_USE: Final = 2.0
