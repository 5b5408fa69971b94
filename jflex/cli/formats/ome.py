"""The XML of an OME-TIFF. It is edited and not made anew, so all that it says is kept."""

import math
from xml.etree import ElementTree

from jflex.cli.picture import Picture

MICROMETRES = {
    **dict.fromkeys(("µm", "μm", "um", "\\u00b5m", "micron", "microns", "micrometer"), 1.0),
    **{"pm": 1e-6, "å": 1e-4, "nm": 1e-3, "nanometer": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6},
}
_TYPES = {"float32": "float", "float64": "double"}


def _pixels(root: ElementTree.Element) -> ElementTree.Element:
    return root.findall("{*}Image/{*}Pixels")[0]


def planes(xml: str) -> int:
    """How many it declares, in all its images."""
    images = ElementTree.fromstring(xml).findall("{*}Image/{*}Pixels")
    return sum(math.prod(int(one.get(f"Size{axis}", 1)) for axis in "ZCT") for one in images)


def spacing(xml: str) -> dict[str, float]:
    """The voxel's size in micrometres, where it is given."""
    pixels = _pixels(ElementTree.fromstring(xml))
    return {
        axis: float(pixels.get(f"PhysicalSize{axis}", 0))
        * MICROMETRES.get(pixels.get(f"PhysicalSize{axis}Unit", "µm").lower(), 0)
        for axis in "ZYX"
    }


def rewritten(xml: str, picture: Picture) -> bytes:
    """For a new file that holds all the picture's planes in order, in ASCII."""
    root = ElementTree.fromstring(xml)
    pixels, namespace = _pixels(root), root.tag.removesuffix("OME")
    ElementTree.register_namespace("", namespace.strip("{}"))
    root.attrib.pop("UUID", None)
    pixels.attrib.pop("SignificantBits", None)
    pixels.set("Type", _TYPES.get(picture.dtype.name, picture.dtype.name))
    for place in pixels.findall("{*}TiffData"):
        pixels.remove(place)
    count = math.prod(picture.shape) // math.prod(map(picture.length, "YXS"))
    place = ElementTree.Element(f"{namespace}TiffData", IFD="0", PlaneCount=str(count))
    pixels.insert(len(pixels.findall("{*}Channel")), place)
    return b'<?xml version="1.0" encoding="UTF-8"?>' + ElementTree.tostring(root)
