"""The customers of each zone between flow meters."""

from dataclasses import replace

import numpy as np

from leakkit._types import Array
from leakkit.conditioning.conditions import Conditions
from leakkit.conditioning.zones import Balances
from leakkit.error_model.customers import DemandClasses


def supplied_zones(customers: DemandClasses, conditions: Conditions) -> Array:
    """Zones × junctions: those with unmetered demand, in the zones that have any."""
    members = Balances(conditions).members & (customers.shapes[-1] != 0)
    return np.asarray(members[members.any(axis=1)])


def by_zone(customers: DemandClasses, conditions: Conditions) -> DemandClasses:
    """`customers` with one class for each zone, whatever their patterns."""
    members = supplied_zones(customers, conditions)
    loads = sum((members @ abs(kind) for kind in customers.kinds), np.zeros((len(members), len(customers.loads))))
    loads /= np.maximum(members @ np.abs(customers.shapes[-1]), 1e-300)[:, None]
    shapes = np.vstack([members * customers.shapes[-1], customers.shapes[-1]])
    return replace(customers, shapes=shapes, loads=np.c_[loads.T, customers.loads[:, -1]])
