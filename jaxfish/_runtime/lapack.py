"""Lowering for the CPU, such that no decomposition or solve can deadlock XLA's threads.

Before 0.11.2, jaxlib splits a batched LAPACK call over XLA's thread pool, and waits for the parts
from a thread of that same pool. Once every thread waits, none is left to work. A call on a single
matrix runs where it is, so every batch is lowered to a loop over its matrices. That covers any
program, whether its batch comes from ``vmap``, a derivative, a library or a user's function.
"""

from functools import cache, partial
from typing import Any

import jax
import jaxlib.version

_FIRST_SAFE_JAXLIB = (0, 11, 2)


def lower_for_cpu(traced: Any) -> Any:
    """``traced.lower()``, with LAPACK given one matrix at a time where that is needed."""
    if jaxlib.version.__version_info__ >= _FIRST_SAFE_JAXLIB:
        return traced.lower()
    return traced.lower(_private_parameters=_parameters())


@cache
def _parameters() -> Any:
    # These names are private to JAX, but only releases that can no longer change come here.
    from jax._src.interpreters import mlir
    from jax._src.lax import linalg

    def lower(primitive: Any, context: Any, *operands: Any, **settings: Any) -> Any:
        vector = primitive is linalg.tridiagonal_solve_p  # whose first operand is a diagonal
        if context.avals_in[0].ndim == 2 - vector:
            return own_rules[primitive].rule(context, *operands, **settings)

        def looped(*batches: jax.Array) -> Any:
            return jax.lax.map(lambda one: primitive.bind(*one, **settings), batches)

        return mlir.lower_fun(looped, primitive.multiple_results)(context, *operands)

    own_rules = mlir._platform_specific_lowerings["cpu"]
    primitives = [p for name, p in vars(linalg).items() if name.endswith("_p") and p in own_rules]
    rules: Any = tuple((p, partial(lower, p)) for p in primitives)
    return mlir.LoweringParameters(rules)
