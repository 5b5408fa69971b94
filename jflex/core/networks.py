"""Call a user's function, which may be a neural network, from inside the loop of a solve."""

from collections.abc import Callable

from jaxtyping import PyTree

from jflex.core.convolutions import with_fast_convolutions


def call_network(name: str, call: Callable[[], PyTree]) -> PyTree:
    """`call()`, which runs the function that the user knows by that name."""
    try:
        return with_fast_convolutions(call)()
    except Exception as error:
        if type(error).__name__ != "TraceContextError":  # Flax's, which jflex does not import
            raise
        raise ValueError(
            f"{name} changes the state of a Flax NNX layer, as BatchNorm and Dropout do in "
            "training, but a solve cannot hand such changes back. Call model.eval() first. Or, to "
            "stay in training mode and drop the changes, pass lambda *a: nnx.clone(model)(*a)."
        ) from error
