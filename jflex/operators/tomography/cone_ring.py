"""A cone's products, with the volume split by slices and the data by views.

Every view sees every slab of slices. So the slabs travel round the ring of devices, each of which
works on its own views with whichever slab it holds, and none ever holds the whole volume.
"""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jflex.core.mesh import Devices, varying
from jflex.core.numerics import like
from jflex.operators.tomography.cone_rays import Cone


def project(cone: Cone, volume: Array) -> Array:
    devices = Devices.of(volume)
    if not devices.divide(cone.slices, len(cone.heights)):
        return cone.project(volume)

    def own_views(slab: Array, cone: Cone) -> Array:
        def add(held: tuple[Array, Array], turn: Array) -> tuple[tuple[Array, Array], None]:
            views = held[1] + _part(devices, cone, turn).project(held[0])
            return (_passed_on(devices, held[0]), views), None

        shape = len(cone.heights) // devices.size, cone.rows, cone.fan.detectors
        start = slab, varying(jnp.zeros(shape, slab.dtype), slab)
        return lax.scan(add, start, jnp.arange(devices.size, dtype=jnp.int32))[0][1]

    return devices.each(own_views, volume, cone)


def backproject(cone: Cone, views: Array) -> Array:
    devices = Devices.of(views)
    if not devices.divide(cone.slices, len(cone.heights)):
        return cone.backproject(views)

    def own_slab(views: Array, cone: Cone) -> Array:
        def add(slab: Array, turn: Array) -> tuple[Array, None]:
            return _passed_on(devices, slab + _part(devices, cone, turn).backproject(views)), None

        zeros = jnp.zeros((cone.slices // devices.size, *cone.fan.shape), views.dtype)
        return lax.scan(add, varying(zeros, views), jnp.arange(devices.size, dtype=jnp.int32))[0]

    return devices.each(own_slab, views, cone)


def _part(devices: Devices, cone: Cone, turn: Array) -> Cone:
    """This device's views, of the slab that it holds once the slabs have moved so many times."""
    place, slices = lax.axis_index(devices.axes), cone.slices // devices.size
    angles, heights = (a.reshape(devices.size, -1)[place] for a in (cone.fan.angles, cone.heights))
    heights -= like((place - turn) % devices.size * slices, heights)
    return varying(dataclasses.replace(cone.at(angles, heights), slices=slices))


def _passed_on(devices: Devices, slab: Array) -> Array:
    ring = [(i, (i + 1) % devices.size) for i in range(devices.size)]
    return lax.ppermute(slab, devices.axes, ring)
