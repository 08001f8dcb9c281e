"""Harvest rules as plain JAX functions, for ``jaxfish.mse`` to test.

A rule takes the data that have been ``Seen`` in one future, and returns the coming year's catch in
weight. A catch that is negative or not finite is a failed decision, which keeps the last advice.
"""

from jaxfish.management._rules import constant_catch, hockey_stick, index_slope, index_target
from jaxfish.management._seen import Seen

__all__ = ["Seen", "constant_catch", "hockey_stick", "index_slope", "index_target"]
