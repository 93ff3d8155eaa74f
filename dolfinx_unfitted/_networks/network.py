"""The mathematics of a reaction network, with no geometry."""

import dataclasses
from typing import NamedTuple

from .formulas import Formula, symbols_in
from .units import SizeUnit

#: A variable of each network with events. It is 1 between a time and the events just after that.
#: As a field it is in each checkpoint.
PENDING = "event pending"


class Compartment(NamedTuple):
    """Its size is the value of its id.

    Attributes:
        dimension: As the file has it: 3 for a volume, and 2 for a membrane.
        unit: Of its size, if the file has one.
    """

    dimension: float
    unit: SizeUnit | None


class Reaction(NamedTuple):
    """Its rate, an amount per time in the file's compartments, is the value of its id.

    Attributes:
        changes: The amount that each species gains with a unit of that.
        compartments: Those of its reactants and products, the constant ones too.
        site: The compartment that the file puts it in, or "".
    """

    changes: dict[str, Formula]
    compartments: frozenset[str]
    site: str


class Event(NamedTuple):
    """It happens when its trigger turns true.

    Attributes:
        trigger: Of the time and of constants.
        switches: The times at which that may change.
        is_true_at_first: The trigger's value before the time 0.
        reads_before_others: Whether its new values are computed before any event of that time.
        assignments: The new values.
    """

    trigger: Formula
    switches: list[Formula]
    is_true_at_first: bool
    reads_before_others: bool
    assignments: dict[str, Formula]


@dataclasses.dataclass
class Network:
    """In all of its formulas, the id of a species stands for its concentration.

    Attributes:
        compartments: By their ids, as in all other dicts.
        species: The compartment of each.
        parameters: The constants that have a number, or None if the file gives none.
        initial: The first values of all else that no rule assigns.
        assignments: What holds at all times: assignment rules, and the reactions' rates.
        reacting: The species that reactions may change.
        rate_rules: The other variables. The rate is zero for those that events alone change.
        reactions: All.
        events: In the file's order.
    """

    compartments: dict[str, Compartment] = dataclasses.field(default_factory=dict)
    species: dict[str, str] = dataclasses.field(default_factory=dict)
    parameters: dict[str, float | None] = dataclasses.field(default_factory=dict)
    initial: dict[str, Formula] = dataclasses.field(default_factory=dict)
    assignments: dict[str, Formula] = dataclasses.field(default_factory=dict)
    reacting: list[str] = dataclasses.field(default_factory=list)
    rate_rules: dict[str, Formula] = dataclasses.field(default_factory=dict)
    reactions: dict[str, Reaction] = dataclasses.field(default_factory=dict)
    events: list[Event] = dataclasses.field(default_factory=list)

    @property
    def variables(self) -> list[str]:
        """All that has a history."""
        return [*self.reacting, *self.rate_rules]

    def reads(self, *formulas: Formula) -> set[str]:
        """The symbols that the formulas depend on at any time."""
        return symbols_in(formulas, self.assignments)
