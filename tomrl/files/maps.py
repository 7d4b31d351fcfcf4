"""The outlines in a map file, whichever program wrote it. The content tells the format."""

import collections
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
from tomrl.files.datums import in_wgs84
from tomrl.files.shapes import MAX_FILE_POINTS, Map, Ring, Shape, ring_of
from tomrl.files.tables import Wanted, find_table, no_header
from tomrl.files.text import MAX_BYTES, decode, fold_keys, parse_json, read_bytes

_FORMATS = "GeoJSON, KML, KMZ, GPX, WKT, a mission planner's fence or a latitude,longitude CSV"
_WANTED = Wanted([COORDINATES], most_rows=MAX_FILE_POINTS, noun="points")
_WKT = re.compile(r"(?i)\s*(SRID=\d+;)?\s*((MULTI)?(POLYGON|LINESTRING)|GEOMETRYCOLLECTION)")
# Where each of several geometries begins: at the start, or on a line after a closing bracket.
_WKT_LINE = re.compile(r"(?i)(?:\A|(?<=\))[; \t]*\n)\s*(?:SRID=(?P<system>\d+);)?\s*(?=[A-Z])")
_KML = re.compile(r"(?i)(?!__MACOSX/).*\.kml")
_LONGITUDE_FIRST = (1, 0)


def read_map(path: Path) -> Map:
    data = read_bytes(path)
    if data.startswith(b"\0\0\x27\x0a"):
        raise InputError(f"{path} is a shapefile; export it as {_FORMATS}")
    text = _unpacked(path, data) if data.startswith(b"PK\3\4") else decode(path, data)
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


def _unpacked(path: Path, data: bytes) -> str:
    """Every document in a KMZ, as one."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = [each for each in archive.infolist() if _KML.fullmatch(each.filename)]
            if not members:
                raise InputError(f"{path} is a workbook or a zip archive; save it as {_FORMATS}")
            if sum(member.file_size for member in members) > MAX_BYTES:
                raise InputError(f"{path} unpacks to more than the limit of {MAX_BYTES >> 20} MB")
            texts = [decode(path, archive.read(member)) for member in members]
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"{path} is a damaged zip archive: {error}") from None
    if len(texts) == 1:
        return texts[0]
    return f"<kml>{''.join(markup.DECLARATION.sub('', text) for text in texts)}</kml>"


def _json(path: Path, document: Any) -> Map:
    if isinstance(document, dict):
        keys = fold_keys(document, str(path))
        if "geofence" in keys or "filetype" in keys:
            return missions.read_plan(path, keys)
    passed: list[str] = []
    shapes = list(_geojson(path, document, "", "", passed))
    return Map("GeoJSON", shapes, left_out=_counted(passed))


def _geojson(path: Path, node: Any, label: str, system: str, passed: list[str]) -> Iterator[Shape]:
    """The type of each geometry that is no outline, such as a marked goal, is added to `passed`."""
    if isinstance(node, list):
        for child in node:
            yield from _geojson(path, child, label, system, passed)
    if not isinstance(node, dict):
        return
    node = fold_keys(node, str(path))
    if isinstance(node.get("properties"), dict):
        label = " ".join(_words(node["properties"]))
    system = str(node.get("crs") or node.get("spatialreference") or system)
    kind, parts = str(node.get("type")).strip().lower(), node.get("coordinates")
    if kind.removeprefix("multi") in ("polygon", "linestring") and parts != []:
        for part in parts if kind.startswith("multi") and isinstance(parts, list) else [parts]:
            rings = part if (area := kind.endswith("polygon")) else [part]
            if not (isinstance(rings, list) and rings):
                raise InputError(f"{path}: the coordinates must be a list of rings of positions")
            shape = Shape([ring_of(path, each, _LONGITUDE_FIRST) for each in rings], label, area)
            yield in_wgs84(path, shape, system)
    elif parts:
        passed.append(str(node.get("type")))
    children = [node.get(key) for key in ("features", "geometry", "geometries")]
    yield from _geojson(path, children, label, system, passed)


def _words(tags: dict[str, Any]) -> Iterator[str]:
    """Exports of OpenStreetMap keep a feature's tags one level down."""
    for value in tags.values():
        yield from _words(value) if isinstance(value, dict) else [value] * isinstance(value, str)


def _xml(path: Path, root: Element) -> Map:
    if root.tag == "gpx":
        return _gpx(path, root)
    if root.tag not in ("kml", "Document", "Folder", "Placemark"):
        raise InputError(f"{path} is XML of the kind <{root.tag:.40}>; export it as {_FORMATS}")
    marks = list(root.iter("Placemark")) or [root]
    shapes = [shape for mark in marks for shape in _kml(path, mark, mark.findtext("name") or "")]
    passed = [each.tag for each in root.iter() if each.tag in ("Point", "Track", "NetworkLink")]
    return Map("KML", shapes, left_out=_counted(passed))


def _gpx(path: Path, root: Element) -> Map:
    """Each track and route is a line. Without any, the waypoints are one."""
    tracks = [(each.findtext("name"), [*each.iter("trkpt"), *each.iter("rtept")]) for each in root]
    tracks, marks = [track for track in tracks if track[1]], list(root.iter("wpt"))
    shapes = [
        Shape([ring_of(path, [[p.get("lat"), p.get("lon")] for p in points])], name or "", False)
        for name, points in tracks or [("", marks)]
        if points
    ]
    return Map("GPX", shapes, left_out=_counted(["waypoint"] * len(marks) if tracks else []))


def _kml(path: Path, element: Element, label: str) -> Iterator[Shape]:
    if element.tag == "Polygon":
        sides = (element.iterfind(f"{side}BoundaryIs//coordinates") for side in ("outer", "inner"))
        if rings := [_kml_ring(path, each) for side in sides for each in side]:
            yield Shape(rings, label)
    elif element.tag in ("LineString", "LinearRing"):
        for each in element.iterfind("coordinates"):
            yield Shape([_kml_ring(path, each)], label, element.tag == "LinearRing")
    else:
        for child in element:
            yield from _kml(path, child, label)


def _kml_ring(path: Path, element: Element) -> Ring:
    if (text := element.text or "").count(",") > 2 * MAX_FILE_POINTS:
        raise InputError(f"{path} has more than the limit of {MAX_FILE_POINTS:,} points")
    tuples = " ".join(text.split()).replace(", ", ",").replace(" ,", ",").split()
    return ring_of(path, [each.split(",") for each in tuples], _LONGITUDE_FIRST)


def _wkt(path: Path, text: str) -> Map:
    if text.count(",") > MAX_FILE_POINTS or text.upper().count("COLLECTION") > 1:
        raise InputError(f"{path} may hold {MAX_FILE_POINTS:,} points, in at most one collection")
    shapes, passed, starts = [], [], list(_WKT_LINE.finditer(text))
    for start, end in zip(starts, [*(each.start() for each in starts[1:]), None], strict=True):
        try:
            whole = shapely.from_wkt(text[start.end() : end].strip().removesuffix(";"))
        except shapely.errors.ShapelyError as error:
            raise InputError(f"{path} is not valid WKT: {error!s:.200}") from None
        for part in shapely.get_parts(shapely.get_parts(whole)):
            if not part.length:
                passed.append(part.geom_type)
                continue
            area = isinstance(part, shapely.Polygon)
            lines = map(shapely.get_coordinates, shapely.get_rings(part) if area else [part])
            rings = [ring_of(path, line.tolist(), _LONGITUDE_FIRST) for line in lines]
            shapes.append(in_wgs84(path, Shape(rings, area=area), start["system"] or ""))
    return Map("WKT", shapes, left_out=_counted(passed))


def _counted(kinds: list[str]) -> str:
    counts = collections.Counter(kinds).most_common(4)
    return ", ".join(f"{count:,} of the kind {kind:.20}" for kind, count in counts) or "nothing"
