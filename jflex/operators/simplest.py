"""Take off the wrappers that change nothing, so that an operator's own structure shows."""

import jax
import numpy as np

from jflex.core.inputs import is_readable, is_traced
from jflex.operators.adapters.keeping import kept_with
from jflex.operators.base import Composed, Operator, Scaled, Sum
from jflex.operators.probing import probe
from jflex.operators.stacked import Stacked


def simplest(A: Operator, may_reshape: bool = False) -> Operator:
    """A without any factor that is the identity. If its output `may_reshape`, a stack of one
    operator becomes that operator."""
    match A:
        case Stacked(parts=(only,)) if may_reshape:
            return simplest(only, True)
        case Scaled(factor=c, operator=part) if (new := simplest(part, may_reshape)) is not part:
            return Scaled(c, new)
        case Sum():
            return Sum(simplest(A.first), simplest(A.second))
        case Composed() if _is_identity(A.outer):
            return simplest(A.inner, may_reshape)
        case Composed() if _is_identity(A.inner):
            return simplest(A.outer, may_reshape)
        case Composed():
            return Composed(simplest(A.outer), simplest(A.inner))
    return A


def _is_identity(A: Operator) -> bool:
    """Whether A returns a random x to the last bit. One that is traced may not stay so."""
    if A.in_shape != A.out_shape or not is_readable(A):
        return False
    if jax.sharding.get_abstract_mesh().manual_axes:  # under `shard_map` nothing can run now
        return False
    if "identity" not in (known := kept_with(A)):
        kernel = jax.eval_shape(lambda: A.convolution_kernel())
        with jax.ensure_compile_time_eval():
            x = probe(A.in_shape, jax.dtypes.canonicalize_dtype(complex), 0)
            y = A(x) if kernel is None or kernel.size == 1 else np.zeros(())
        known["identity"] = not is_traced(y) and np.array_equal(x, y)
    return known["identity"]
