"""Every kind of file that the command takes, written and read back by other libraries.

Each function writes one picture, and gives a function that reads the result, checks its metadata
and returns its pixels.
"""

import imagecodecs
import numpy as np
import tifffile
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image, ImageCms, PngImagePlugin

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
TEXT = 'DAPI <b>&"é'


def png16(path, image):
    path.write_bytes(imagecodecs.png_encode(image))
    return lambda out: imagecodecs.png_decode(out.read_bytes())


def png_with_metadata(path, image):
    text = PngImagePlugin.PngInfo()
    text.add_text("Title", TEXT + "星")
    text.add(b"gAMA", (100_000).to_bytes(4))
    Image.fromarray(image).save(path, pnginfo=text, dpi=(254, 254))

    def read(out):
        with Image.open(out) as back:
            assert (back.text["Title"], back.info["gamma"]) == (TEXT + "星", 1)
            assert np.allclose(back.info["dpi"], 254)
            return np.array(back)

    return read


def tiff(**options):
    def write(path, image):
        tags = [(315, "s", 0, "Zoë".encode(), True)]
        tifffile.imwrite(path, image, resolution=(7, 7), extratags=tags, **options)

        def read(out):
            with tifffile.TiffFile(path) as old, tifffile.TiffFile(out) as new:
                assert (new.is_bigtiff, new.byteorder) == (old.is_bigtiff, old.byteorder)
                for name in ("compression", "resolution", "photometric"):
                    assert getattr(new.pages[0], name) == getattr(old.pages[0], name)
                assert new.pages[0].tags[315].value == "Zoë"
                return new.asarray()

        return read

    return write


def imagej(path, image, axes="YX", **options):
    said = {
        "axes": axes,
        "unit": "\\u00B5m",
        "spacing": 0.3,
        "finterval": 2.5,
        "Info": TEXT + "\nx=1",
    }
    tifffile.imwrite(path, image, imagej=True, resolution=(10, 10), metadata=said, **options)

    def read(out):
        with tifffile.TiffFile(path) as old, tifffile.TiffFile(out) as new:
            assert new.imagej_metadata == old.imagej_metadata
            assert (new.series[0].axes, new.pages[0].resolution) == (axes, (10, 10))
            return new.asarray()

    return read


def ome(path, image, axes="YX", **options):
    said = {"axes": axes, "Name": TEXT, "PhysicalSizeZ": 300, "PhysicalSizeZUnit": "nm"}
    said |= {"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1}
    tifffile.imwrite(path, image, ome=True, photometric="minisblack", metadata=said, **options)

    def read(out):
        with tifffile.TiffFile(out) as new:
            back = tifffile.xml2dict(new.ome_metadata)["OME"]["Image"]
            assert (back["Name"], new.series[0].axes) == (TEXT, axes)
            assert [back["Pixels"][f"PhysicalSize{a}"] for a in "XZ"] == [0.1, 300]
            return new.asarray()

    return read


def fits_file(kind):
    def write(path, image):
        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [150.1, 2.2]
        make = {"primary": fits.PrimaryHDU, "compressed": fits.CompImageHDU}.get(
            kind, fits.ImageHDU
        )
        part = make(image.astype(float) if kind == "scaled" else image, wcs.to_header())
        part.header["OBJECT"] = "M 31"
        if kind == "scaled":
            part.scale("int32", bscale=0.5, bzero=100)
        table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])])
        parts = [part, table] if kind == "primary" else [fits.PrimaryHDU(), part, table]
        fits.HDUList(parts).writeto(path, checksum=True)

        def read(out):
            with fits.open(out, checksum=True) as back, fits.open(path) as old:
                back.verify("exception")
                assert list(map(type, back)) == list(map(type, old))
                assert back[-1].data["flux"].tolist() == [1, 2]
                for key in ("OBJECT", "CRVAL1", "CTYPE2", "BITPIX", "BSCALE", "BZERO"):
                    assert back[-2].header.get(key) == old[-2].header.get(key)
                return np.array(back[-2].data)

        return read

    return write


def npy(path, image):
    with path.open("wb") as file:
        np.save(file, np.asfortranarray(image.astype(image.dtype.newbyteorder(">"))))
    return np.load


LINEAR = {
    "deep.png": png16,
    "text.PNG": png_with_metadata,
    "plain.tif": tiff(),
    "Ça va bien.TIFF": tiff(byteorder=">", compression="lzw", metadata=None),
    "big.tif": tiff(bigtiff=True, compression="zstd", tile=(16, 16)),
    "imagej.tif": imagej,
    "cells.ome.tif": ome,
    "primary.fits": fits_file("primary"),
    "extension.FIT": fits_file("extension"),
    "scaled.fits": fits_file("scaled"),
    "compressed.fits.fz": fits_file("compressed"),
    "zipped.fits.gz": fits_file("extension"),
    "array.NPY": npy,
}


def photograph(path, image, orientation=1):
    exif = Image.Exif()
    exif.update({274: orientation, 271: "Maker"})
    Image.fromarray(image).save(path, exif=exif, icc_profile=PROFILE, quality=95, subsampling=0)

    def read(out):
        with Image.open(out) as back, Image.open(path) as old:
            assert dict(back.getexif()) == {274: orientation, 271: "Maker"}
            assert (back.format, back.size) == (old.format, old.size)
            assert back.info["icc_profile"] == PROFILE
            return np.array(back)

    return read
