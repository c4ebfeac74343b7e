"""GDAL, OWSLib and the OGC's schemas judge what the program serves from MapServer."""

import math
import os
import subprocess
import tempfile
import unittest
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import urlopen

from owslib.wms import WebMapService  # type: ignore[import-not-found]
from owslib.wmts import WebMapTileService  # type: ignore[import-not-found]
from servers import SWEREF_EXTENT, mapserver, tilefleet

Box = tuple[float, float, float, float]
EDGE = math.pi * 6378137
# Antialiasing differs a little with where MapServer clips a shape. In levels of 255.
TOLERANCE = 2


@dataclass(frozen=True)
class Window:
    """Pixels of one level of a grid."""

    grid: str
    crs: str
    extent: Box
    z: int
    left: int
    top: int
    width: int = 400
    height: int = 300

    @property
    def resolution(self) -> float:
        return (self.extent[3] - self.extent[1]) / (256 << self.z)

    @property
    def box(self) -> Box:
        west, north = self.extent[0] + self.left * self.resolution, self.extent[3] - self.top * self.resolution
        return west, north - self.height * self.resolution, west + self.width * self.resolution, north


# Each lies over the data, and across an edge between metatiles.
MERCATOR = Window("WebMercatorQuad", "EPSG:3857", (-EDGE, -EDGE, EDGE, EDGE), 6, 9000, 4500)
CRS84 = Window("WorldCRS84Quad", "EPSG:4326", (-180, -90, 180, 90), 5, 9000, 1100)
SWEREF = Window("sweref", "EPSG:3006", SWEREF_EXTENT, 4, 1800, 1500)


def fetch(url: str) -> bytes:
    try:
        with urlopen(url, timeout=60) as reply:
            return bytes(reply.read())
    except HTTPError as error:
        with error:
            return error.read()


def differing(ours: bytes, theirs: bytes) -> int:
    return sum(abs(a - b) > TOLERANCE for a, b in zip(ours, theirs, strict=True))


class Clients(unittest.TestCase):
    folder: Path
    queries: list[str]
    source: str
    cache: str

    @classmethod
    def setUpClass(cls) -> None:
        cls.folder, cls.queries = Path(cls.enterClassContext(tempfile.TemporaryDirectory())), []
        cls.source = cls.enterClassContext(mapserver(cls.folder, cls.queries))
        cls.cache = cls.enterClassContext(tilefleet(cls.source))

    def read(self, dataset: str, window: Window | None = None) -> bytes:
        """Red, green and blue, as GDAL reads them."""
        command = ["gdal_translate", "-q", "-of", "ENVI", "-b", "1", "-b", "2", "-b", "3"]
        command += ["-co", "INTERLEAVE=BSQ", "--config", "GDAL_ENABLE_WMS_CACHE", "NO"]
        if window:
            west, south, east, north = window.box
            command += ["-projwin", *map(str, (west, north, east, south))]
            command += ["-outsize", str(window.width), str(window.height)]
        subprocess.run([*command, dataset, "pixels.raw"], cwd=self.folder, check=True, timeout=120)
        return (self.folder / "pixels.raw").read_bytes()

    def decode(self, image: bytes) -> bytes:
        (self.folder / "image.png").write_bytes(image)
        return self.read("image.png")

    def drawn(self, window: Window) -> bytes:
        """What MapServer draws when it is asked directly, in the version that has only one axis order."""
        request = "SERVICE=WMS&VERSION=1.1.1&REQUEST=GetMap&LAYERS=fields&STYLES=&FORMAT=image/png"
        view = f"SRS={window.crs}&BBOX={','.join(map(str, window.box))}&WIDTH={window.width}&HEIGHT={window.height}"
        return self.decode(fetch(f"{self.source}&{request}&{view}"))

    def wms_dataset(self, layer: str, window: Window, version: str, block: int) -> str:
        """With blocks of 256 pixels GDAL asks for the grid's tiles, and with others for boxes of its own."""
        west, south, east, north = window.extent
        key = "SRS" if version == "1.1.1" else "CRS"
        order = "yxYX" if version == "1.3.0" and window.crs != "EPSG:3857" else "xyXY"
        return f"""<GDAL_WMS><Service name="WMS">
            <Version>{version}</Version><ServerUrl>{self.cache}/wms?</ServerUrl><Layers>{layer}</Layers>
            <{key}>{window.crs}</{key}><BBoxOrder>{order}</BBoxOrder><ImageFormat>image/png</ImageFormat>
          </Service><DataWindow>
            <UpperLeftX>{west}</UpperLeftX><UpperLeftY>{north}</UpperLeftY>
            <LowerRightX>{east}</LowerRightX><LowerRightY>{south}</LowerRightY>
            <SizeX>{round((east - west) / window.resolution)}</SizeX><SizeY>{256 << window.z}</SizeY>
          </DataWindow><BlockSizeX>{block}</BlockSizeX><BlockSizeY>{block}</BlockSizeY></GDAL_WMS>"""

    def test_gdal_reads_the_pixels_that_mapserver_draws(self) -> None:
        wmts = f"WMTS:{self.cache}/wmts/1.0.0/WMTSCapabilities.xml"
        for window in (MERCATOR, CRS84, SWEREF):
            expected = self.drawn(window)
            datasets = {
                "WMTS": f"{wmts},layer=fields,tilematrixset={window.grid}",
                # GDAL starts its raster at the bounds, on a pixel of the finest level that it is allowed.
                "WMTS with limits": f'{wmts},layer="north:limited",tilematrixset={window.grid},tilematrix={window.z}',
                "TMS": f"{self.cache}/tms/1.0.0/fields@{window.grid}",
                "TMS with limits": f"{self.cache}/tms/1.0.0/north:limited@{window.grid}",
                "WMS 1.1.1 in tiles": self.wms_dataset("fields", window, "1.1.1", 256),
                "WMS 1.3.0 in boxes": self.wms_dataset("fields", window, "1.3.0", 500),
            }
            if window == MERCATOR:
                datasets["WMS painted from tiles"] = self.wms_dataset("tiled", window, "1.3.0", 500)
            for name, dataset in datasets.items():
                with self.subTest(f"{name}, {window.grid}"):
                    self.assertEqual(differing(self.read(dataset, window), expected), 0)
            self.assertGreater(differing(expected[1:], expected[:-1]), 1000, "a shift of one pixel would show")

    def test_a_block_of_sixteen_tiles_costs_one_render(self) -> None:
        before = len(self.queries)
        urls = [f"{self.cache}/tiles/fields/8/{x}/{y}.png" for x in range(140, 144) for y in range(72, 76)]
        with ThreadPoolExecutor(16) as pool:
            tiles = list(pool.map(fetch, urls))
        self.assertTrue(all(tile.startswith(b"\x89PNG") for tile in tiles))
        self.assertEqual(len(set(tiles)), 16)
        self.assertEqual(len(self.queries) - before, 1)

    def test_owslib_uses_the_wmts(self) -> None:
        service = WebMapTileService(f"{self.cache}/wmts")
        self.assertEqual(list(service.contents), ["fields", "north:limited", "tiled"])
        self.assertEqual(service["north:limited"].boundingBoxWGS84, (8, 55, 28, 69))
        self.assertEqual(service.tilematrixsets["sweref"].tilematrix["4"].topleftcorner, (8500000, -1200000))
        tile = service.gettile(layer="north:limited", tilematrixset="sweref", tilematrix="4", row=6, column=7).read()
        expected = self.drawn(Window("sweref", "EPSG:3006", SWEREF_EXTENT, 4, 7 * 256, 6 * 256, 256, 256))
        self.assertEqual(differing(self.decode(tile), expected), 0)
        self.assertEqual(fetch(service.buildTileResource("fields", None, None, "sweref", "4", 6, 7)), tile)

    def test_owslib_uses_the_wms(self) -> None:
        legend = fetch(
            f"{self.source}&SERVICE=WMS&VERSION=1.1.1&REQUEST=GetLegendGraphic&LAYER=fields&FORMAT=image/png"
        )
        self.assertTrue(legend.startswith(b"\x89PNG"))
        for version in ("1.1.1", "1.3.0"):
            with self.subTest(version):
                service = WebMapService(f"{self.cache}/wms", version=version)
                queryable = {name: layer.queryable for name, layer in service.contents.items()}
                self.assertEqual(queryable, {"fields": 1, "north:limited": 1, "tiled": 0})
                layer = service["north:limited"]
                self.assertEqual(layer.boundingBoxWGS84, (8, 55, 28, 69))
                self.assertLessEqual({"EPSG:3857", "EPSG:4326", "EPSG:3006"}, set(layer.crsOptions))
                self.assertEqual(fetch(layer.styles["default"]["legend"]), legend)

                request = {"layers": [layer.name], "format": "image/png", "size": (400, 300)}
                for window in (CRS84, SWEREF):
                    image = service.getmap(srs=window.crs, bbox=window.box, **request).read()
                    self.assertEqual(differing(self.decode(image), self.drawn(window)), 0)
                # At 18.5 E, 59.4 N.
                place = {"srs": "EPSG:4326", "bbox": (17, 58, 21, 61), "xy": (150, 160)}
                self.assertIn(
                    b"field-18-59", service.getfeatureinfo(info_format="text/plain", **place, **request).read()
                )

    def test_documents_fit_the_official_schemas(self) -> None:
        # The WMTS schema wrongly forbids a MaxTileRow or MaxTileCol of 0. With its minZoom, no layer here has one.
        for target, option, schema in [
            ("wmts?REQUEST=GetCapabilities", "--schema", "wmts/1.0/wmtsGetCapabilities_response.xsd"),
            ("wmts?REQUEST=GetTile", "--schema", "ows/1.1.0/owsExceptionReport.xsd"),
            ("wms?REQUEST=GetCapabilities&VERSION=1.3.0", "--schema", "wms/1.3.0/capabilities_1_3_0.xsd"),
            ("wms?REQUEST=GetMap&VERSION=1.3.0", "--schema", "wms/1.3.0/exceptions_1_3_0.xsd"),
            ("wms?REQUEST=GetCapabilities&VERSION=1.1.1", "--dtdvalid", "wms/1.1.1/WMS_MS_Capabilities.dtd"),
            ("wms?REQUEST=GetMap&VERSION=1.1.1", "--dtdvalid", "wms/1.1.1/exception_1_1_1.dtd"),
        ]:
            with self.subTest(target):
                command = ["xmllint", "--nonet", "--noout", option, f"{os.environ['OGC_SCHEMAS']}/{schema}", "-"]
                result = subprocess.run(
                    command, input=fetch(f"{self.cache}/{target}"), capture_output=True, check=False
                )
                self.assertEqual(result.returncode, 0, result.stderr.decode())
