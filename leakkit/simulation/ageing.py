"""Pipes that have grown rougher with age, by the same share throughout a district."""

import numpy as np

from leakkit._types import Array
from leakkit.epanet.model import Model
from leakkit.simulation import random_numbers

_HAZEN_WILLIAMS_EXPONENT = 1.852  # head loss grows as C to minus this
_TYPICAL_VELOCITY = 0.5  # m/s, at which a Darcy-Weisbach pipe ages as much as a Hazen-Williams one: our choice


def aged_roughness(model: Model, roughness: Array, diameter: Array, most: float, random: np.random.Generator) -> Array:
    """Each link's roughness, when the pipes of each district have lost up to the share `most` of their C."""
    district = random_numbers.districts(model, random)
    kept = 1 - most * random.uniform(size=district.max() + 1)[district[model.links.start]]
    pipes, roughness = model.links.is_pipe, roughness.copy()
    roughness[pipes] = _equivalent_roughness(model, roughness[pipes], diameter[pipes], kept[pipes])
    return roughness


def _equivalent_roughness(model: Model, roughness: Array, diameter: Array, kept: Array) -> Array:
    """The roughness, in the model's own law, that adds as much head loss as a Hazen-Williams C times `kept`."""
    more_loss = kept**-_HAZEN_WILLIAMS_EXPONENT
    if model.options.head_loss == "hazen-williams":
        return roughness * kept
    if model.options.head_loss == "chezy-manning":
        return roughness * np.sqrt(more_loss)
    # The friction factor of Swamee and Jain (1976) is 0.25 / log10(roughness / 3.7 diameter + viscous)².
    viscous = 5.74 / (_TYPICAL_VELOCITY * diameter / model.options.viscosity) ** 0.9
    argument = (roughness / (3.7 * diameter) + viscous) ** (1 / np.sqrt(more_loss))
    return np.maximum(3.7 * diameter * (argument - viscous), roughness)
