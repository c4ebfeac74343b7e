//! `TileJSON`, TMS, WMTS and the capabilities, as clients read them.

use std::time::Duration;

use quick_xml::{Reader, escape::unescape, events::Event};
use serde_json::{Value, json};
use tilefleet_core::spec::Cluster;

use crate::support::{CLIENT, Reply, Served, Source, layer, png, refusal, spec};

const WMTS: &str = "/wmts/1.0.0/WMTSCapabilities.xml";
const WMS_111: &str = "/wms?service=WMS&request=GetCapabilities&version=1.1.1";
const WMS_130: &str = "/wms?service=WMS&request=GetCapabilities";
const DOCUMENTS: [&str; 7] = [WMTS, WMS_111, WMS_130, "/tms", "/tms/1.0.0/", "/tms/1.0.0/map", "/tiles/map.json"];

async fn get(served: &Served, target: &str) -> Reply {
    Reply::to(CLIENT.get(format!("{}{target}", served.nodes[0].tiles))).await
}

async fn json_at(served: &Served, target: &str) -> Value {
    serde_json::from_slice(&get(served, target).await.body).unwrap()
}

/// `more` overrides what comes before it.
fn get_tile(z: u8, column: u32, row: u32, more: &str) -> String {
    let common = "SERVICE=WMTS&REQUEST=GetTile&VERSION=1.0.0&LAYER=map&STYLE=default&FORMAT=image/png";
    format!("/wmts?{common}&TILEMATRIXSET=WebMercatorQuad&TILEMATRIX={z}&TILEROW={row}&TILECOL={column}{more}")
}

/// The texts and attributes of an XML document, each under its path.
struct Document(Vec<(String, String)>);

impl Document {
    async fn at(served: &Served, target: &str) -> Self {
        Self::of(&get(served, target).await)
    }

    fn of(reply: &Reply) -> Self {
        let text = reply.text();
        let (mut reader, mut open, mut found) = (Reader::from_str(&text), Vec::<(String, usize)>::new(), Vec::new());
        reader.config_mut().expand_empty_elements = true;
        loop {
            let before = reader.buffer_position() as usize;
            match reader.read_event().unwrap() {
                Event::Start(start) => {
                    let name = start.split_whitespace().next().unwrap().rsplit(':').next().unwrap();
                    let path = format!("{}/{name}", open.last().map_or("", |(path, _)| path));
                    for attribute in start.attributes().map(Result::unwrap) {
                        let value = unescape(&attribute.value).unwrap().into();
                        found.push((format!("{path}/@{}", attribute.key.0), value));
                    }
                    open.push((path, reader.buffer_position() as usize));
                }
                Event::End(_) => {
                    let (path, start) = open.pop().unwrap();
                    if !text[start..before].contains('<') {
                        found.push((path, unescape(&text[start..before]).unwrap().into()));
                    }
                }
                Event::Eof => return Self(found),
                _ => {}
            }
        }
    }

    /// Those whose path ends in `end`.
    fn all(&self, end: &str) -> Vec<&str> {
        self.0.iter().filter(|(path, _)| path.ends_with(&format!("/{end}"))).map(|(_, text)| text.as_str()).collect()
    }
}

#[track_caller]
fn assert_exception(reply: &Reply, status: u16, code: &str, locator: &str) {
    reply.assert_error(status, "ExceptionReport");
    let report = Document::of(reply);
    assert_eq!([report.all("@exceptionCode").concat(), report.all("@locator").concat()], [code, locator]);
}

#[tokio::test]
async fn every_protocol_shares_one_entry() {
    let source = Source::start().await;
    let served = Served::layer(&source, &json!({})).await;
    for target in [
        "/tms/1.0.0/map/13/4380/3047.png",
        "/tms/1.0.0/map@WebMercatorQuad/13/4380/3047.png",
        "/tms/1.0.0/map%40WebMercatorQuad/13/4380/3047.png",
        "/tiles/map/13/4380/5144.png",
        "/wmts/1.0.0/map/default/WebMercatorQuad/13/5144/4380.png",
        &get_tile(13, 4380, 5144, ""),
        &get_tile(13, 4380, 5144, "&tilematrix=EPSG:900913:13&style=&_=123"),
    ] {
        for node in &served.nodes {
            Reply::to(CLIENT.get(format!("{}{target}", node.tiles))).await.assert_tile(&png("/13/4380/5144"));
        }
    }
    assert_eq!(source.fetches(), 1);
}

#[tokio::test]
async fn a_northing_first_grid_is_described_northing_first() {
    let source = Source::start().await;
    let grid = json!({"name": "sweref", "crs": "EPSG:3006", "extent": [-1_200_000, 4_305_696, 2_994_304, 8_500_000]});
    let spec = spec(&[layer(&source, &json!({"grids": ["sweref"]}))], &json!({"grids": [grid]}));
    let served = Served::spec(&spec, &[]).await;

    let wmts = Document::at(&served, WMTS).await;
    assert_eq!(wmts.all("TopLeftCorner"), ["8500000 -1200000"; 21]);
    assert_eq!(wmts.all("BoundingBox/LowerCorner"), ["4305696 -1200000"; 2]);
    assert_eq!(wmts.all("BoundingBox/UpperCorner"), ["8500000 2994304"; 2]);
    assert!(wmts.all("ScaleDenominator")[0].starts_with("58514285.714"));
    for (target, minx) in [(WMS_130, "4305696"), (WMS_111, "-1200000"), ("/tms/1.0.0/map", "-1200000")] {
        assert_eq!(Document::at(&served, target).await.all("BoundingBox/@minx"), [minx], "{target}");
    }
    get(&served, "/tiles/map.json").await.assert_error(404, "only Web Mercator");
}

#[tokio::test]
async fn bounds_limit_the_matrices() {
    let source = Source::start().await;
    let served = Served::layer(&source, &json!({"bounds": [5.9, 45.8, 10.5, 47.8]})).await;
    let wmts = Document::at(&served, WMTS).await;
    let limits = ["TileMatrixLimits/TileMatrix", "MinTileCol", "MaxTileCol", "MinTileRow", "MaxTileRow"];
    assert_eq!(limits.map(|name| wmts.all(name)[8]), ["8", "132", "135", "89", "91"]);
    assert_eq!(wmts.all("WGS84BoundingBox/LowerCorner"), ["5.9 45.8"]);
    assert_eq!(json_at(&served, "/tiles/map.json").await["bounds"], json!([5.9, 45.8, 10.5, 47.8]));

    for (column, row) in [(132, 89), (135, 89), (132, 91), (135, 91)] {
        get(&served, &get_tile(8, column, row, "")).await.assert_tile(&png(&format!("/8/{column}/{row}")));
    }
    assert_exception(&get(&served, &get_tile(8, 132, 92, "")).await, 400, "TileOutOfRange", "TILEROW");
    assert_exception(&get(&served, &get_tile(8, 136, 91, "")).await, 400, "TileOutOfRange", "TILECOL");
    let rest = get(&served, "/wmts/1.0.0/map/default/WebMercatorQuad/8/92/132.png").await;
    assert_exception(&rest, 404, "TileOutOfRange", "TILEROW");
    get(&served, "/tms/1.0.0/map/8/132/163.png").await.assert_error(404, "y must be from 164 to 166");
    assert_eq!(source.fetches(), 4);
}

#[tokio::test]
async fn min_zoom_limits_the_layer_and_not_its_matrix_set() {
    let source = Source::start().await;
    let served = Served::layer(&source, &json!({"minZoom": 5})).await;
    let wmts = Document::at(&served, WMTS).await;
    let levels: Vec<_> = (0..=24).map(|z| z.to_string()).collect();
    assert_eq!(wmts.all("TileMatrix/Identifier"), levels);
    assert_eq!(wmts.all("TileMatrixLimits/TileMatrix"), levels[5..]);
    assert!(wmts.all("ScaleDenominator")[0].starts_with("559082264.0287"));
    assert_eq!(json_at(&served, "/tiles/map.json").await["minzoom"], 5);

    assert_exception(&get(&served, &get_tile(3, 0, 0, "")).await, 400, "InvalidParameterValue", "TILEMATRIX");
    for target in ["/tms/1.0.0/map/3/0/0.png", "/tiles/map/3/0/0.png"] {
        get(&served, target).await.assert_error(404, "from 5 to 24");
    }
    assert_eq!(source.fetches(), 0);
}

#[tokio::test]
async fn links_lead_back_through_the_ingress() {
    let source = Source::start().await;
    let ingress = [
        ("X-Forwarded-Proto", "https"),
        ("X-Forwarded-Host", "maps.test"),
        ("X-Forwarded-Port", "8443"),
        ("X-Forwarded-Prefix", "/geo/cache"),
    ];
    let standard = [("Forwarded", "for=10.0.0.1;proto=https;host=\"maps.test:444\"")];
    let configured = json!({"publicUrl": "https://tiles.test/v1/"});
    for (fields, headers, expected) in [
        (json!({}), &ingress[..], "https://maps.test:8443/geo/cache/"),
        (json!({}), &standard, "https://maps.test:444/"),
        (configured, &ingress, "https://tiles.test/v1/"),
    ] {
        let served = Served::spec(&spec(&[layer(&source, &json!({}))], &fields), &[]).await;
        for target in DOCUMENTS {
            let request = CLIENT.get(format!("{}{target}", served.nodes[0].tiles));
            let reply =
                Reply::to(headers.iter().fold(request, |request, (name, value)| request.header(*name, *value))).await;
            assert_eq!((reply.status, reply.header("cache-control")), (200, "private, no-store"));
            let text = reply.text();
            let is_link =
                |word: &&str| word.contains("://") && !word.contains("opengis.net") && !word.contains("w3.org");
            let links: Vec<_> = text.split('"').filter(is_link).collect();
            assert!(!links.is_empty(), "{target}");
            for link in links {
                let rest = link.strip_prefix(expected).unwrap_or_else(|| panic!("{target} links to {link}"));
                assert!(["tiles/", "tms/", "wmts", "wms?"].iter().any(|route| rest.starts_with(route)), "{link}");
            }
        }
    }
}

#[tokio::test]
async fn dimensions_reach_the_source_by_every_protocol() {
    let source = Source::start().await;
    let dimensions =
        json!([{"name": "time", "default": "now"}, {"name": "band", "default": "a", "values": ["a", "b"]}]);
    let xyz = json!({"xyz": {"url": format!("{}?t={{time}}&b={{band}}", source.url())}});
    let served = Served::layer(&source, &json!({"dimensions": dimensions, "source": xyz})).await;

    let wmts = Document::at(&served, WMTS).await;
    assert_eq!(wmts.all("Dimension/Value"), ["now", "a", "b"]);
    assert_eq!(Document::at(&served, WMS_130).await.all("Dimension"), ["now", "a,b"]);
    let fill = |template: &str, values: &[(&str, &str)]| {
        let target = template.strip_prefix(&served.nodes[0].tiles).unwrap().to_owned();
        values.iter().fold(target, |target, (name, value)| target.replace(&format!("{{{name}}}"), value))
    };
    let place = [("TileMatrixSet", "WebMercatorQuad"), ("TileMatrix", "2"), ("TileRow", "3"), ("TileCol", "1")];
    let rest = fill(wmts.all("@template")[0], &[&place[..], &[("time", "2020"), ("band", "b")]].concat());
    let described = json_at(&served, "/tiles/map.json?TIME=2020&band=b&other=1").await;
    let xyz = fill(described["tiles"][0].as_str().unwrap(), &[("z", "2"), ("x", "1"), ("y", "3")]);
    for target in [&rest, &xyz, &get_tile(2, 1, 3, "&Time=2020&BAND=b"), "/tms/1.0.0/map/2/1/0.png?time=2020&band=b"] {
        get(&served, target).await.assert_tile(&png("/2/1/3?t=2020&b=b"));
    }
    get(&served, "/wmts/1.0.0/map/default/WebMercatorQuad/2/3/1.png").await.assert_tile(&png("/2/1/3?t=now&b=a"));
    assert_exception(&get(&served, &get_tile(2, 1, 3, "&band=c")).await, 400, "InvalidParameterValue", "band");
    get(&served, "/wmts/1.0.0/map/default/b/WebMercatorQuad/2/3/1.png").await.assert_error(404, "2 dimensions");
    assert_eq!(source.fetches(), 2);
}

#[tokio::test]
async fn wmts_faults_have_their_codes_locators_and_statuses() {
    let source = Source::start().await;
    source.answer_with(|_| axum::http::StatusCode::INTERNAL_SERVER_ERROR);
    let served = Served::layer(&source, &json!({})).await;
    for name in ["SERVICE", "VERSION", "LAYER", "STYLE", "FORMAT", "TILEMATRIXSET", "TILEMATRIX", "TILEROW", "TILECOL"]
    {
        let reply = get(&served, &get_tile(1, 0, 0, &format!("&{name}=-1"))).await;
        assert_exception(&reply, 400, "InvalidParameterValue", name);
    }
    for (more, status, code, locator) in [
        ("&REQUEST=", 400, "MissingParameterValue", "REQUEST"),
        ("&TILEROW=", 400, "MissingParameterValue", "TILEROW"),
        ("&TILEROW=99999999999999999999", 400, "TileOutOfRange", "TILEROW"),
        ("&REQUEST=GetFeatureInfo", 501, "OperationNotSupported", "GetFeatureInfo"),
        ("&REQUEST=GetCapabilities&AcceptVersions=2.0.0", 400, "VersionNegotiationFailed", ""),
        ("", 502, "NoApplicableCode", ""),
    ] {
        assert_exception(&get(&served, &get_tile(1, 0, 0, more)).await, status, code, locator);
    }
}

#[tokio::test]
async fn tms_is_offered_only_where_rows_line_up() {
    let source = Source::start().await;
    let wide = json!({"name": "wide", "crs": "EPSG:2056", "extent": [2_420_000, 1_030_000, 2_900_000, 1_350_000]});
    let wms = json!({"wms": {"url": format!("http://{}/wms", source.address), "layers": ["a"]}});
    let map = layer(&source, &json!({"source": wms, "grids": ["wide", "WorldCRS84Quad", "WebMercatorQuad"]}));
    let served = Served::spec(&spec(&[map], &json!({"grids": [wide]})), &[]).await;
    assert_eq!(Document::at(&served, "/tms/1.0.0").await.all("TileMap/@srs"), ["EPSG:4326", "EPSG:3857"]);
    for target in ["/tms/1.0.0/map", "/tms/1.0.0/map@wide/0/0/0.png"] {
        get(&served, target).await.assert_error(404, "southern edge");
    }
    let tiles = format!("{}/wmts/1.0.0/map/default/WebMercatorQuad/{{z}}/{{y}}/{{x}}.png", served.nodes[0].tiles);
    assert_eq!(json_at(&served, "/tiles/map.json").await["tiles"], json!([tiles]));
    assert_eq!(source.fetches(), 0);
}

#[tokio::test]
async fn users_text_stays_text_and_wms_lists_only_images() {
    let source = Source::start().await;
    let credit = json!({"attribution": "<b>A</b> & \"B\" ]]>\u{1}"});
    let layers = [layer(&source, &credit), layer(&source, &json!({"name": "roads", "format": "pbf"}))];
    let served = Served::spec(&spec(&layers, &json!({})), &[]).await;
    for (target, path) in [
        (WMTS, "Abstract"),
        (WMS_111, "Attribution/Title"),
        (WMS_130, "Attribution/Title"),
        ("/tms/1.0.0/map", "Attribution/Title"),
    ] {
        assert_eq!(Document::at(&served, target).await.all(path), ["<b>A</b> & \"B\" ]]>\u{fffd}"], "{target}");
    }
    let described = json_at(&served, "/tiles/map.json").await;
    assert_eq!(described["attribution"], "&lt;b&gt;A&lt;/b&gt; &amp; \"B\" ]]&gt;\u{1}");
    assert_eq!(Document::at(&served, WMTS).await.all("Layer/Identifier"), ["map", "roads"]);
    assert_eq!(Document::at(&served, WMS_130).await.all("Layer/Name"), ["map"]);
}

#[tokio::test]
async fn a_layer_that_cannot_describe_itself_is_left_out() {
    let source = Source::start().await;
    // Longer than the client waits, so a list that waited for the archive would fail the test.
    source.delay(Duration::from_mins(5));
    let slow = json!({"pmtiles": {"url": format!("http://{}/a.pmtiles", source.address), "timeout": "2m"}});
    let layers = [
        json!({"name": "missing", "source": {"mbtiles": {"path": "/no/such/file.mbtiles"}}}),
        json!({"name": "slow", "source": slow}),
        layer(&source, &json!({})),
    ];
    // `serve` would not start with such layers, so they come in a plan.
    let served = Served::layer(&source, &json!({"name": "replaced"})).await;
    let mut plan = served.nodes[0].plan().await;
    plan.settings.layers = Cluster::validate("t", &spec(&layers, &json!({}))).unwrap().settings.layers;
    plan.settings.stamp.generation += 1;
    plan.version += 1_000_000;
    assert_eq!(served.nodes[0].push(&plan).await, 200);
    for (target, path) in [(WMTS, "Layer/Identifier"), (WMS_130, "Layer/Name"), ("/tms/1.0.0/", "TileMap/@title")] {
        assert_eq!(Document::at(&served, target).await.all(path), ["map"], "{target}");
    }
    assert_eq!(json_at(&served, "/layers.json").await["layers"].as_array().unwrap().len(), 1);
}

#[tokio::test]
async fn grids_that_a_request_could_not_tell_apart_are_refused() {
    let source = Source::start().await;
    let grids = ["local", "LOCAL", "webmercatorquad"]
        .map(|name| json!({"name": name, "crs": "EPSG:3006", "extent": [0, 0, 9, 9]}));
    let spec = spec(&[layer(&source, &json!({}))], &json!({"grids": grids}));
    let manifest = json!({"apiVersion": "tilefleet.dev/v1alpha1", "kind": "TileCacheCluster", "metadata": {"name": "t"}, "spec": spec});
    let faults = refusal(&["check", "-f", "-"], manifest.to_string().as_bytes()).await;
    assert!(faults.contains("spec.grids[1].name") && faults.contains("spec.grids[2].name"), "{faults}");
}
