import jax.numpy as jnp


def unexplained(problem, x):
    return jnp.array(False)
