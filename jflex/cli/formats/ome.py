"""The XML of an OME-TIFF. It is edited and not made anew, so all that it says is kept."""

import math
from xml.etree import ElementTree

from jflex.cli.picture import Optics, Picture

MICROMETRES = {
    **dict.fromkeys(("µm", "μm", "um", "\\u00b5m", "micron", "microns", "micrometer"), 1.0),
    **{
        "pm": 1e-6,
        "å": 1e-4,
        "nm": 1e-3,
        "nanometer": 1e-3,
        "mm": 1e3,
        "cm": 1e4,
        "inch": 25400,
        "m": 1e6,
    },
}
_TYPES = {"float32": "float", "float64": "double"}


def _pixels(root: ElementTree.Element) -> ElementTree.Element:
    return root.findall("{*}Image/{*}Pixels")[0]


def planes(xml: str) -> int:
    """How many it declares, in all its images. tifffile ignores XML that it cannot read."""
    try:
        images = ElementTree.fromstring(xml).findall("{*}Image/{*}Pixels")
        return sum(math.prod(int(one.get(f"Size{axis}", 1)) for axis in "ZCT") for one in images)
    except (ElementTree.ParseError, ValueError):
        return 0


def of_image(xml: str, index: int) -> str:
    """Without its other images, and the plates and lists that refer to those."""
    root = ElementTree.fromstring(xml)
    images = root.findall("{*}Image")
    if len(images) == 1:
        return xml
    lists = [
        one for tag in ("Plate", "Screen", "Dataset", "Folder") for one in root.findall("{*}" + tag)
    ]
    for element in images[:index] + images[index + 1 :] + lists:
        root.remove(element)
    return ElementTree.tostring(root, "unicode")


def optics(xml: str) -> Optics:
    root = ElementTree.fromstring(xml)
    settings = getattr(root.find("{*}Image/{*}ObjectiveSettings"), "attrib", {})
    lenses = [lens.attrib for lens in root.findall("{*}Instrument/{*}Objective")]
    used = [lens for lens in lenses if lens.get("ID") == settings.get("ID")] or lenses
    lens = used[0] if len(used) == 1 else {}
    medium = (lens.get("Immersion") or settings.get("Medium", "")).lower().removesuffix("dipping")
    medium = medium if medium in ("air", "water", "glycerol", "oil") else None
    channels = _pixels(root).findall("{*}Channel")
    waves = [1000 * _length(one, "EmissionWavelength", "nm") for one in channels]
    modes = {one.get("AcquisitionMode", "") for one in channels} - {"WideField", "Other"}
    return Optics(
        _number(lens.get("LensNA")) or None,
        tuple(waves) if all(waves) else (),
        _number(settings.get("RefractiveIndex")) or medium,
        max(modes, default=""),
    )


def _length(element: ElementTree.Element, name: str, unit: str) -> float:
    """In micrometres, or 0 if it is not given."""
    return _number(element.get(name)) * MICROMETRES.get(element.get(f"{name}Unit", unit).lower(), 0)


def _number(text: str | None) -> float:
    try:
        return max(float(text or 0), 0)
    except ValueError:
        return 0


def spacing(xml: str) -> dict[str, float]:
    """The voxel's size in micrometres, where it is given."""
    pixels = _pixels(ElementTree.fromstring(xml))
    return {axis: _length(pixels, f"PhysicalSize{axis}", "µm") for axis in "ZYX"}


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
