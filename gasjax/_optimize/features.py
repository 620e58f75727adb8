"""What a problem may use beyond least fuel for fixed loads.

Each method that gives a bound lists the features that it covers, and the incumbent refuses the bound if the
problem uses any other. So a new feature gets no bound and no proof until a method takes it on by name.
"""

from enum import Enum, auto


class Feature(Enum):
    USER_OBJECTIVE = auto()  # the user's own fuel or objective function
    USER_CONSTRAINTS = auto()  # the user's own domain or constraint function
    FREE_INJECTIONS = auto()
    PROPORTIONAL_INJECTIONS = auto()  # entries that follow a free load in fixed proportion
    PRICES = auto()  # any objective but the plain sum of the fuel
    LINE_FUEL = auto()  # fuel drawn from the network
    MIXING = auto()
    REVERSE_COMPRESSION = auto()
    DECISIONS = auto()
    VELOCITY_LIMITS = auto()
    SHARED_DRIVES = auto()


Features = frozenset[Feature]

# These only remove plans, so a bound that ignores them still holds.
RESTRICTIONS: Features = frozenset({Feature.DECISIONS, Feature.VELOCITY_LIMITS, Feature.SHARED_DRIVES})
