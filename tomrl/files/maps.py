"""The outlines in a map file, whichever program wrote it. The content tells the format."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
import shapely

from tomrl.errors import InputError
from tomrl.files import markup, missions
from tomrl.files.coordinates import COORDINATES, read_degrees
from tomrl.files.shapes import MAX_FILE_POINTS, Map, Ring, Shape, ring_of
from tomrl.files.tables import Wanted, find_table, no_header
from tomrl.files.text import MAX_BYTES, decode, fold_keys, parse_json, read_bytes

_FORMATS = "GeoJSON, KML, KMZ, GPX, WKT, a mission planner's fence or a latitude,longitude CSV"
_WANTED = Wanted([COORDINATES], most_rows=MAX_FILE_POINTS, noun="points")
_WKT = re.compile(r"\s*(?:SRID=4326;)?\s*((MULTI)?(POLYGON|LINESTRING)|GEOMETRYCOLLECTION)", re.I)
_LONGITUDE_FIRST = (1, 0)


def read_map(path: Path) -> Map:
    data = read_bytes(path)
    if data.startswith(b"\0\0\x27\x0a"):
        raise InputError(f"{path} is a shapefile; export it as {_FORMATS}")
    text = decode(path, _unpacked(path, data) if data.startswith(b"PK\3\4") else data)
    start = text[:1000].lstrip()
    if start.startswith(("{", "[")) or path.suffix.lower().endswith("json"):
        found = _json(path, parse_json(path, text, 6 * MAX_FILE_POINTS))
    elif start.startswith("<"):
        found = _xml(path, markup.parse(path, text))
    elif _WKT.match(start):
        found = _wkt(path, text)
    elif table := find_table(path, text, _WANTED):
        degrees = np.column_stack([read_degrees(table, axis) for axis in COORDINATES])
        found = Map(
            "CSV", [Shape([Ring(degrees, "line", table.lines)])], left_out=table.omissions()
        )
    elif listed := missions.read_text(path, text):
        found = listed
    else:
        raise no_header(path, text, _WANTED)
    if not found.shapes:
        raise InputError(f"{path} is {found.kind} and holds no outline; it needs a polygon")
    return found


def _unpacked(path: Path, data: bytes) -> bytes:
    """The document in a KMZ."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            names = [name for name in archive.namelist() if name.lower().endswith(".kml")]
            if not names:
                raise InputError(f"{path} is a workbook or a zip archive; save it as {_FORMATS}")
            if archive.getinfo(names[0]).file_size > MAX_BYTES:
                raise InputError(f"{path} unpacks to more than the limit of {MAX_BYTES >> 20} MB")
            return archive.read(names[0])
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"{path} is a damaged zip archive: {error}") from None


def _json(path: Path, document: Any) -> Map:
    if isinstance(document, dict):
        keys = fold_keys(document, str(path))
        if "geofence" in keys or "filetype" in keys:
            return missions.read_plan(path, keys)
        system = str(keys.get("crs") or keys.get("spatialreference") or "CRS84")
        if not re.search(r"CRS:?84|\b(4326|4258|4269)\b", system):
            raise InputError(f"{path} is in {system:.100}; export it in WGS 84 (EPSG:4326)")
    return Map("GeoJSON", _areas_first(list(_geojson(path, document, ""))))


def _geojson(path: Path, node: Any, label: str) -> Iterator[Shape]:
    """Points, such as a marked goal, are passed over."""
    if isinstance(node, list):
        for child in node:
            yield from _geojson(path, child, label)
    if not isinstance(node, dict):
        return
    node = fold_keys(node, str(path))
    if isinstance(tags := node.get("properties"), dict):
        label = " ".join(each for each in tags.values() if isinstance(each, str))
    kind, parts = str(node.get("type")).strip().lower(), node.get("coordinates")
    if kind.removeprefix("multi") in ("polygon", "linestring") and parts != []:
        for part in parts if kind.startswith("multi") and isinstance(parts, list) else [parts]:
            rings = part if (area := kind.endswith("polygon")) else [part]
            if not (isinstance(rings, list) and rings):
                raise InputError(f"{path}: the coordinates must be a list of rings of positions")
            yield Shape([ring_of(path, each, _LONGITUDE_FIRST) for each in rings], label, area)
    yield from _geojson(path, [node.get(k) for k in ("features", "geometry", "geometries")], label)


def _xml(path: Path, root: Element) -> Map:
    if root.tag == "gpx":
        tracks = [[*each.iter("trkpt"), *each.iter("rtept")] for each in root]
        tracks = [each for each in tracks if each] or [list(root.iter("wpt"))]
        pairs = [
            [[point.get("lat"), point.get("lon")] for point in each] for each in tracks if each
        ]
        return Map("GPX", [Shape([ring_of(path, each)], area=False) for each in pairs])
    if root.tag not in ("kml", "Document", "Folder", "Placemark"):
        raise InputError(f"{path} is XML of the kind <{root.tag:.40}>; export it as {_FORMATS}")
    shapes = []
    for mark in list(root.iter("Placemark")) or [root]:
        label = mark.findtext("name") or ""
        for area in mark.iter("Polygon"):
            sides = (area.iterfind(f"{side}BoundaryIs//coordinates") for side in ("outer", "inner"))
            shapes.append(Shape([_kml_ring(path, each) for side in sides for each in side], label))
        for line in (*mark.iterfind(".//LineString/coordinates"), *mark.iterfind("LinearRing/*")):
            shapes += [Shape([_kml_ring(path, line)], label, False)] * (line.tag == "coordinates")
    return Map("KML", _areas_first([shape for shape in shapes if shape.rings]))


def _kml_ring(path: Path, element: Element) -> Ring:
    if (text := element.text or "").count(",") > 2 * MAX_FILE_POINTS:
        raise InputError(f"{path} has more than the limit of {MAX_FILE_POINTS:,} points")
    tuples = " ".join(text.split()).replace(", ", ",").replace(" ,", ",").split()
    return ring_of(path, [each.split(",") for each in tuples], _LONGITUDE_FIRST)


def _wkt(path: Path, text: str) -> Map:
    if text.count(",") > MAX_FILE_POINTS or text.upper().count("COLLECTION") > 1:
        raise InputError(f"{path} may hold {MAX_FILE_POINTS:,} points, in at most one collection")
    try:
        whole = shapely.from_wkt(text.strip().rpartition(";")[2])
    except shapely.errors.ShapelyError as error:
        raise InputError(f"{path} is not valid WKT: {error!s:.200}") from None
    shapes = []
    for part in shapely.get_parts(shapely.get_parts(whole)):
        if part.length:
            area = isinstance(part, shapely.Polygon)
            lines = map(shapely.get_coordinates, shapely.get_rings(part) if area else [part])
            rings = [ring_of(path, line.tolist(), _LONGITUDE_FIRST) for line in lines]
            shapes.append(Shape(rings, area=area))
    return Map("WKT", _areas_first(shapes))


def _areas_first(shapes: list[Shape]) -> list[Shape]:
    """Lines stand for outlines only in a file that has no areas."""
    return [shape for shape in shapes if shape.area] or shapes
