"""The inversion of Laplace transforms."""

from jaxq.numerics.inversion.classical import DeHoog, Euler, Method, Talbot, invert
from jaxq.numerics.inversion.platzman import Platzman
