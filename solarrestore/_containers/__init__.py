"""The one way in and the one way out for Maps, NDData, NDCubes, Quantities and arrays."""

from solarrestore._containers.burst import Burst
from solarrestore._containers.cards import Step
from solarrestore._containers.kinds import Container, wrap
from solarrestore._containers.nesting import Nesting, Samples, unpack

__all__ = ["Burst", "Container", "Nesting", "Samples", "Step", "unpack", "wrap"]
