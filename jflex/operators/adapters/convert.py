"""`as_operator`: one door for every kind of A."""

import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse as jax_sparse
from jaxtyping import Array

from jflex.core.inputs import Shape, as_array, as_shape
from jflex.operators.adapters.foreign import adjoint_error, observe
from jflex.operators.adapters.functions import Function, trace_linear
from jflex.operators.adapters.host import Held, Host
from jflex.operators.adapters.keeping import kept_with
from jflex.operators.adapters.matrices import Dense, Sparse, with_tables
from jflex.operators.base import Operator
from jflex.operators.probing import dot_test, measured, require_linear, warn_of_wrong_adjoint


def as_operator(
    obj: Any,
    *,
    in_shape: int | Sequence[int] | None = None,
    out_shape: int | Sequence[int] | None = None,
    adjoint: Callable[[Array], Array] | None = None,
) -> Operator:
    """Make an operator of a matrix, a function or another library's operator.

    A map may be linear over the reals only. If it ignores the imaginary part of x, as
    `lambda x: C @ x.real` does, a solve gives a real x from complex data.

    Args:
        obj: A dense array; a SciPy or JAX sparse matrix; a linear JAX function; a Lineax
            operator; or a SciPy, PyLops or ASTRA operator, which runs on the host by callback.
        in_shape: The shape of x. A function needs it. A matrix acts on x flattened in C order.
        out_shape: The shape of b, for a matrix or a host operator.
        adjoint: The adjoint of a function. JAX derives it unless it is given.
    """
    ins = None if in_shape is None else as_shape("in_shape", in_shape)
    outs = None if out_shape is None else as_shape("out_shape", out_shape)
    if adjoint is not None and not is_function(obj):
        raise ValueError(
            f"adjoint is only for functions, but A is a {type(obj).__name__}, which has its own. "
            "Leave adjoint out."
        )
    A = _convert(obj, ins, outs, adjoint)
    for name, wanted, own in (("in_shape", ins, A.in_shape), ("out_shape", outs, A.out_shape)):
        if wanted not in (None, own):
            raise ValueError(f"{name} is {wanted}, but A has its own, {own}. Leave {name} out.")
    return A


def operator_for(obj: Any, data_shape: Shape, start_shape: Shape | None) -> Operator:
    """`as_operator`, with the shapes that `obj` leaves open taken from b and x0."""
    if is_function(obj):
        return as_operator(obj, in_shape=start_shape or data_shape)
    flat_data = len(data_shape) == 1 and _is_host(obj)  # PyLops and ASTRA take either form
    if flat_data and data_shape[0] == obj.shape[0]:
        return as_operator(obj, out_shape=data_shape)
    return with_tables(as_operator(obj))


def check_adjoint(A: Any) -> Array:
    """The dot-test error |⟨Ax, y⟩ − ⟨x, Aᴴy⟩| / (‖Ax‖ ‖y‖), for seeded x and y.

    It is near the rounding unit of JAX's default precision if the adjoint is right.
    """
    return dot_test(as_operator(A), jnp.result_type(float))


def is_function(obj: Any) -> bool:
    """Whether `obj` is a bare function, which knows nothing of its shapes."""
    return callable(obj) and not (isinstance(obj, Operator) or _is_host(obj) or _is_lineax(obj))


def _is_host(obj: Any) -> bool:
    return hasattr(obj, "matvec") and hasattr(obj, "shape")


def _is_lineax(obj: Any) -> bool:
    lineax = sys.modules.get("lineax")
    return lineax is not None and isinstance(obj, lineax.AbstractLinearOperator)


def _convert(obj: Any, ins: Shape | None, outs: Shape | None, adjoint: Any) -> Operator:
    if isinstance(obj, Operator):
        return obj
    if _is_lineax(obj):
        return _from_lineax(obj)
    if _is_host(obj):
        return _from_host(obj, ins, outs)
    if callable(obj):
        return _from_function(obj, ins, adjoint)
    if scipy.sparse.issparse(obj) or isinstance(obj, jax_sparse.JAXSparse):
        return Sparse(*_matrix_shapes(obj.shape, ins, outs), *_entries(obj))
    matrix = as_array("A", obj)
    return Dense(*_matrix_shapes(matrix.shape, ins, outs), matrix)


def _matrix_shapes(shape: Shape, ins: Shape | None, outs: Shape | None) -> tuple[Shape, Shape]:
    if len(shape) != 2 or 0 in shape:
        raise ValueError(
            f"A must be a matrix, but has shape {shape}. For a PSF, pass jflex.Blur(psf, b.shape); "
            "for a batch of matrices, use jax.vmap."
        )
    m, n = map(int, shape)
    for name, wanted, size in (("in_shape", ins, n), ("out_shape", outs, m)):
        if wanted is not None and math.prod(wanted) != size:
            raise ValueError(
                f"{name}={wanted} does not fit a matrix of shape {shape}. "
                f"Give a shape with {size} entries."
            )
    return ins or (n,), outs or (m,)


def _entries(matrix: Any) -> tuple[Array, Array, Array]:
    """Values, rows and columns. A SciPy matrix that has not changed gives the very same arrays
    each time, so that their tables are made once."""
    found = _coordinates(matrix)
    with jax.ensure_compile_time_eval():
        if not scipy.sparse.issparse(matrix):
            return _as_entries(*found)
        kept = kept_with(matrix)
        if not kept or not all(map(np.array_equal, found, kept["copies"])):
            copies = tuple(map(np.array, found))
            kept.update(copies=copies, entries=_as_entries(*copies))
    return kept["entries"]


def _as_entries(values: Any, rows: Any, columns: Any) -> tuple[Array, Array, Array]:
    return as_array("A", values), jnp.asarray(rows), jnp.asarray(columns)


def _coordinates(matrix: Any) -> tuple[Any, Any, Any]:
    if scipy.sparse.issparse(matrix):
        matrix = matrix.tocoo()
        return matrix.data, matrix.row, matrix.col
    if isinstance(matrix, jax_sparse.COO):
        return matrix.data, matrix.row, matrix.col
    if isinstance(matrix, jax_sparse.CSC):
        values, columns, rows = _coordinates(matrix.T)
        return values, rows, columns
    if isinstance(matrix, jax_sparse.CSR):
        matrix = jax_sparse.BCSR((matrix.data, matrix.indices, matrix.indptr), shape=matrix.shape)
    if isinstance(matrix, jax_sparse.BCSR):
        matrix = matrix.to_bcoo()
    matrix = matrix.update_layout(n_batch=0, n_dense=0)
    return matrix.data, matrix.indices[:, 0], matrix.indices[:, 1]


def _from_function(fn: Callable, ins: Shape | None, adjoint: Any) -> Operator:
    if ins is None:
        raise ValueError(
            "in_shape is missing: a function does not say what shape it takes. "
            "Pass as_operator(fn, in_shape=x.shape)."
        )
    outs, dtype = trace_linear("The function A", fn, ins)
    A = Function(ins, outs, fn, adjoint)
    require_linear("The function A", A, ins, dtype)
    if adjoint is not None:
        back, _ = trace_linear("adjoint", adjoint, outs)
        if back != ins:
            raise ValueError(f"adjoint returns shape {back}, but must return in_shape, {ins}.")
        cure = "Correct it, or leave `adjoint` out to have it derived."
        warn_of_wrong_adjoint(measured(lambda: dot_test(A, dtype)), cure)
    return A


def _from_host(obj: Any, ins: Shape | None, outs: Shape | None) -> Operator:
    def own_shape(*names: str) -> Shape | None:
        found = (getattr(obj, name) for name in names if hasattr(obj, name))
        return next((tuple(map(int, shape)) for shape in found), None)

    # PyLops calls its shapes dims and dimsd, and ASTRA vshape and sshape.
    ins, outs = ins or own_shape("dims", "vshape"), outs or own_shape("dimsd", "sshape")
    shapes, behaviour = _matrix_shapes(obj.shape, ins, outs), observe(obj)
    if behaviour.has_adjoint:
        warn_of_wrong_adjoint(adjoint_error(obj, behaviour), "Correct its rmatvec.")
    return Host(*shapes, Held(obj), behaviour)


def _from_lineax(obj: Any) -> Operator:
    structures = obj.in_structure(), obj.out_structure()
    if not all(isinstance(structure, jax.ShapeDtypeStruct) for structure in structures):
        raise ValueError(
            "A is a Lineax operator between pytrees, but x and b must be single arrays. "
            "Wrap it in a function that packs and unpacks them."
        )
    dtypes = tuple(leaf.dtype for leaf in jax.tree.leaves(eqx.filter(obj, eqx.is_inexact_array)))
    return Function(structures[0].shape, structures[1].shape, _Lineax(obj, dtypes), None)


class _Lineax(eqx.Module):
    """A Lineax operator's product, at its own precision: a Jacobian accepts no other."""

    operator: Any
    dtypes: tuple[np.dtype, ...] = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        arrays, rest = eqx.partition(self.operator, eqx.is_inexact_array)
        leaves, tree = jax.tree.flatten(arrays)
        leaves = [leaf.astype(dtype) for leaf, dtype in zip(leaves, self.dtypes, strict=True)]
        return _lineax_product(eqx.combine(jax.tree.unflatten(tree, leaves), rest), x)


def _lineax_product(operator: Any, x: Array) -> Array:  # pickles name this function
    return operator.mv(x.astype(operator.in_structure().dtype))
