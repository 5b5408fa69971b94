"""Take off the wrappers that change nothing, so that an operator's own structure shows."""

from typing import Any

import jax
import numpy as np

from jflex.core.inputs import is_readable, is_traced
from jflex.core.numerics import at_precision
from jflex.operators.adapters.keeping import kept_with
from jflex.operators.base import Composed, Operator, Scaled, Sum, result_dtype
from jflex.operators.probing import probe
from jflex.operators.stacked import Stacked


def simplest(A: Operator, dtype: Any, may_reshape: bool) -> Operator:
    """A without any factor that is the identity, in a solve on data of this dtype. If its output
    `may_reshape`, a stack of one operator becomes that operator."""

    def of(part: Operator, reshape: bool = False) -> Operator:
        match part:
            case Stacked(parts=(only,)) if reshape:
                return of(only, True)
            case Scaled(operator=inner) if (new := of(inner, reshape)) is not inner:
                return Scaled(part.factor, new)
            case Sum():
                return Sum(of(part.first), of(part.second))
            case Composed() if _is_identity(part.outer, A, dtype):
                return of(part.inner, reshape)
            case Composed() if _is_identity(part.inner, A, dtype):
                return of(part.outer, reshape)
            case Composed():
                return Composed(of(part.outer), of(part.inner))
        return part

    return of(A, may_reshape)


def _is_identity(part: Operator, whole: Operator, dtype: Any) -> bool:
    """Whether it returns a random x to the last bit. One that is traced may not stay so."""
    in_shard_map = jax.sharding.get_abstract_mesh().manual_axes  # where nothing can run now
    if part.in_shape != part.out_shape or not is_readable(part) or in_shard_map:
        return False
    if dtype not in (known := kept_with(part, whole)):
        kernel = jax.eval_shape(lambda: part.convolution_kernel())
        wanted = result_dtype(lambda x: at_precision(whole, dtype)(x), whole.in_shape, dtype)
        with jax.ensure_compile_time_eval():
            x = probe(part.in_shape, wanted, 0)
            y = at_precision(part, dtype)(x) if kernel is None or kernel.size == 1 else 0
        known[dtype] = not is_traced(y) and np.array_equal(x, y)
    return known[dtype]
