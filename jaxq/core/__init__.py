"""What every layer shares: the model base class, parameter ranges, results and printed tables."""

from jaxq.core.model import (
    Leaf,
    Model,
    Requirement,
    broadcast_model,
    check_together,
    declarations,
    is_valid,
    map_parameters,
    parameter,
    part,
    parts,
    replaced,
    static,
    submodels,
    unchecked,
)
from jaxq.core.ranges import Numeric, Range, own_rules
