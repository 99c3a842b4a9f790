"""Parameters as pytree leaves, and their ranges."""

from jaxq.core.model import Leaf, Model, Requirement, parameter, part, static
from jaxq.core.ranges import Numeric, Range, own_rules
