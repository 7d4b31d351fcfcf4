"""A map's own coordinate system, converted to WGS 84."""

import functools
import re
from pathlib import Path

import numpy as np
import pyproj

from tomrl.errors import InputError
from tomrl.files.shapes import Ring, Shape

ACCURACY = 5.0  # m. Modern national datums are all known this well without a grid of corrections.


def in_wgs84(path: Path, shape: Shape, system: str) -> Shape:
    """`system` is any text that ends in an EPSG code. The rings hold northings, then eastings."""
    if not system or re.search(r"CRS:?84|\b(4326|4258|4269)\b", system):
        return shape

    def converted(ring: Ring) -> Ring:
        north, east = ring.degrees.T.tolist()
        east, north = _transformer(system).transform(east, north, errcheck=True)
        return ring._replace(degrees=np.column_stack([north, east]))

    try:
        return shape._replace(rings=list(map(converted, shape.rings)))
    except (IndexError, pyproj.exceptions.ProjError):
        raise InputError(
            f"{path} is in {system:.100}, from which its points cannot be converted to within "
            f"{ACCURACY:g} m; export it in WGS 84 (EPSG:4326)"
        ) from None


@functools.lru_cache(maxsize=4)
def _transformer(system: str) -> pyproj.Transformer:
    source = pyproj.CRS.from_epsg(re.findall(r"\b\d{4,6}\b", system)[-1])
    return pyproj.Transformer.from_crs(
        source, "EPSG:4326", always_xy=True, accuracy=ACCURACY, allow_ballpark=False
    )
