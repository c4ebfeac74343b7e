//! WMS as a source and as a way in, and the faults that other tile caches have had with maps.

use std::{collections::HashSet, time::Duration};

use axum::http::StatusCode;
use futures::future::join_all;
use serde_json::{Value, json};

use crate::support::*;

/// XYZ tile 10/161/391.
const B: [f64; 4] = [-13_736_651.227_185_596, 4_696_291.017_841_229, -13_697_515.468_703_585, 4_735_426.776_323_238];
const GET_MAP: &str =
    "SERVICE=WMS&VERSION=1.1.1&REQUEST=GetMap&LAYERS=map&STYLES=&FORMAT=image/png&SRS=EPSG:3857&WIDTH=256&HEIGHT=256";

fn bbox(area: [f64; 4]) -> String {
    format!("BBOX={}", area.map(|edge| edge.to_string()).join(","))
}

fn moved(area: [f64; 4], east: f64) -> [f64; 4] {
    [area[0] + east, area[1], area[2] + east, area[3]]
}

/// Later parameters take the place of the usual ones.
async fn get_map(node: &Node, parameters: &str) -> Reply {
    Reply::to(CLIENT.get(format!("{}/wms?{GET_MAP}&{parameters}", node.tiles))).await
}

async fn serve(wms: Value, fields: Value) -> (Source, Served) {
    let source = Source::wms().await;
    let served = Served::spec(&spec(&[wms_layer(&source, &wms, &fields)], &json!({})), &[]).await;
    (source, served)
}

#[tokio::test]
async fn a_burst_over_a_metatile_is_one_render_and_each_tile_is_its_own_part() {
    let (source, served) = serve(json!({"metatile": 4}), json!({})).await;
    source.delay(Duration::from_millis(300));
    let tiles: Vec<_> = (0..16).map(|index| (160 + index % 4, 388 + index / 4)).collect();
    let requests = tiles
        .iter()
        .zip(served.nodes.iter().cycle())
        .map(async |((x, y), node)| node.get(&format!("map/10/{x}/{y}.png")).await);
    for (reply, (x, y)) in join_all(requests).await.iter().zip(&tiles) {
        assert_eq!(Picture::decode(&reply.body), Picture::of(mercator_tile(10, *x, *y), [256; 2]));
    }
    assert_eq!(source.fetches(), 1);
    assert_eq!(source.seen()[0].parameter("WIDTH").unwrap(), (4 * 256 + 2 * 32).to_string());

    // The whole world is a smaller block, with nothing around it to draw.
    let corner = served.nodes[0].get("map/1/1/1.png").await;
    assert_eq!(Picture::decode(&corner.body), Picture::of(mercator_tile(1, 1, 1), [256; 2]));
    assert_eq!(source.seen()[1].parameter("WIDTH").unwrap(), "512");
}

#[tokio::test]
async fn three_axis_orders_of_one_tile_are_one_fetch() {
    for version in ["1.1.1", "1.3.0"] {
        let (source, served) =
            serve(json!({"version": version}), json!({"grids": ["WebMercatorQuad", "WorldCRS84Quad"]})).await;
        let spellings = [
            "SRS=EPSG:4326&BBOX=0,-90,180,90",
            "VERSION=1.3.0&CRS=EPSG:4326&BBOX=-90,0,90,180",
            "VERSION=1.3.0&CRS=CRS:84&BBOX=0,-90,180,90",
        ];
        for (node, spelling) in served.nodes.iter().zip(spellings) {
            assert_eq!(
                Picture::decode(&get_map(node, spelling).await.body),
                Picture::of([0.0, -90.0, 180.0, 90.0], [256; 2])
            );
        }
        assert_eq!(source.fetches(), 1);
    }
}

#[tokio::test]
async fn every_spelling_of_a_tile_is_one_fetch_and_a_moved_box_is_not_that_tile() {
    let (source, served) = serve(json!({}), json!({})).await;
    let tile = served.nodes[0].get("map/10/161/391.png").await;
    let rounded = bbox(B.map(|edge| (edge * 100.0).round() / 100.0));
    for (node, spelling) in served.nodes.iter().zip([bbox(B), rounded, bbox(B).replace(',', "%2C")]) {
        get_map(node, &spelling).await.assert_tile(&tile.body);
        get_map(node, &format!("{spelling}&TRANSPARENT=false")).await.assert_tile(&tile.body);
    }
    assert_eq!(source.fetches(), 1);

    let east = moved(B, 15_000.0);
    assert_eq!(Picture::decode(&get_map(&served.nodes[0], &bbox(east)).await.body), Picture::of(east, [256; 2]));
    assert_eq!(source.seen()[1].parameter("BBOX").unwrap(), bbox(east)["BBOX=".len()..], "unrounded");
}

#[tokio::test]
async fn the_papers_box_and_its_six_decimals_are_one_fetch_through_any_node() {
    let (source, served) = serve(json!({}), json!({})).await;
    let exact = "SRS=EPSG:4326&BBOX=-121.640625,37.3002752813443,-121.46484375,37.43997405227057";
    let first = get_map(&served.nodes[0], exact).await;
    for node in &served.nodes {
        get_map(node, "SRS=EPSG:4326&BBOX=-121.640625,37.300275,-121.464844,37.439974").await.assert_tile(&first.body);
    }
    assert_eq!(source.fetches(), 1);
}

#[tokio::test]
async fn a_clients_own_grid_is_sensed_and_a_lone_box_is_not_kept() {
    let (source, served) = serve(json!({}), json!({})).await;
    let cell =
        |column: f64| format!("WIDTH=300&HEIGHT=200&{}", bbox(moved([10.0, 20.0, 3010.0, 2020.0], column * 3000.0)));
    assert_eq!(get_map(&served.nodes[0], &cell(0.0)).await.cache(), "BYPASS");
    assert_eq!(get_map(&served.nodes[0], &cell(0.37)).await.cache(), "BYPASS");
    assert_eq!(served.stored_tiles().await, 0);
    assert_eq!(get_map(&served.nodes[0], &cell(2.0)).await.cache(), "MISS");
    // The other nodes have sensed nothing, and these are 0.09 pixels to either side.
    for (node, column) in served.nodes.iter().zip([2.0, 2.0003, 1.9997]) {
        assert!(["HIT", "PEER"].contains(&get_map(node, &cell(column)).await.cache()));
    }
    assert_eq!(source.fetches(), 3);
}

#[tokio::test]
async fn each_value_of_a_dimension_is_an_entry_and_other_parameters_split_nothing() {
    let dimensions =
        json!([{"name": "time", "default": "2026-01-01"}, {"name": "Level", "default": "1", "values": ["1", "2"]}]);
    let (source, served) = serve(json!({}), json!({"dimensions": dimensions})).await;
    for node in &served.nodes {
        for query in
            ["", "TIME=2026-01-01", "_=123&time=", "TIME=a%26SLD%3Db", "time=a%26SLD=b&_=456", "DIM_LEVEL=2", "level=2"]
        {
            assert_eq!(node.get(&format!("map/10/161/391.png?{query}")).await.status, 200);
            assert_eq!(get_map(node, &format!("{}&{query}", bbox(B))).await.status, 200);
        }
    }
    let asked: Vec<_> =
        source.seen().iter().map(|seen| seen.target.split_once("&time=").unwrap().1.to_owned()).collect();
    assert_eq!(asked, ["2026-01-01&Level=1", "a%26SLD%3Db&Level=1", "2026-01-01&Level=2"]);
    served.nodes[0].get("map/0/0/0.png?level=3").await.assert_error(400, "Level must be one of its listed values");
    get_map(&served.nodes[0], &format!("{}&TIME=../x", bbox(B))).await.assert_error(400, "InvalidDimensionValue");
}

#[tokio::test]
async fn the_sources_own_keys_keep_their_case_and_a_client_adds_none() {
    let source = Source::wms().await;
    let url = format!(
        "http://{}/ows?apiKey=AbC&service=WMS&Request=GetCapabilities&format=image/png8&srs=EPSG:4326",
        source.address
    );
    let wms = json!({"url": url, "headers": {"Authorization": "Bearer ${MAP_KEY}"}});
    let served =
        Served::spec(&spec(&[wms_layer(&source, &wms, &json!({}))], &json!({})), &[("MAP_KEY", "sesame\n")]).await;
    let steering =
        format!("{}&SLD=http://127.0.0.1/x&MAP=/etc/other.map&APIKEY=mine&CQL_FILTER=1", bbox(moved(B, 1e4)));
    assert_eq!(get_map(&served.nodes[0], &steering).await.status, 200);

    let seen = &source.seen()[0];
    assert!(
        seen.target.starts_with("/ows?apiKey=AbC&service=WMS&Request=GetMap&format=image/png8&"),
        "{}",
        seen.target
    );
    let names: Vec<_> = seen.target.split('&').skip(4).map(|pair| pair.split('=').next().unwrap()).collect();
    assert_eq!(names, ["VERSION", "EXCEPTIONS", "STYLES", "TRANSPARENT", "LAYERS", "CRS", "BBOX", "WIDTH", "HEIGHT"]);
    assert_eq!(seen.headers["authorization"], "Bearer sesame");
}

#[tokio::test]
async fn a_tile_and_its_2x_are_two_entries() {
    let (wms, xyz) = (Source::wms().await, Source::start().await);
    let retina = layer(&xyz, &json!({"name": "xyz", "source": {"xyz": {"url": xyz.url().replace("{y}", "{-y}{r}")}}}));
    let served = Served::spec(&spec(&[wms_layer(&wms, &json!({}), &json!({})), retina], &json!({})), &[]).await;
    for node in &served.nodes {
        for (suffix, side) in [("", 256), ("@2x", 512), ("%402x", 512)] {
            assert_eq!(
                Picture::decode(&node.get(&format!("map/10/161/391{suffix}.png")).await.body),
                Picture::of(B, [side; 2])
            );
            node.get(&format!("xyz/2/1/0{suffix}.png"))
                .await
                .assert_tile(&png(&format!("/2/1/3{}", suffix.replace("%40", "@"))));
        }
    }
    assert_eq!((wms.fetches(), xyz.fetches()), (2, 2));
    assert_eq!(wms.seen()[1].parameter("MAP_RESOLUTION").unwrap(), "144");
    xyz.answer_with(|_| StatusCode::NOT_FOUND);
    assert_eq!(Picture::decode(&served.nodes[0].get("xyz/0/0/0@2x.png").await.body).size, [512; 2]);
}

#[tokio::test]
async fn any_box_of_a_tile_source_is_assembled_from_its_tiles() {
    let source = Source::start().await;
    source.answer_with(|seen| {
        let numbers: Vec<_> = seen.target.split('/').skip(1).map(|number| number.parse().unwrap()).collect();
        Picture::of(mercator_tile(numbers[0], numbers[1], numbers[2]), [256; 2]).encode()
    });
    let served = Served::layer(&source, &json!({"minZoom": 6})).await;
    let pixel = (B[2] - B[0]) / 256.0;
    let area = [B[0] + 100.0 * pixel, B[1] - 50.0 * pixel, B[0] + 400.0 * pixel, B[1] + 150.0 * pixel];
    let request = format!("WIDTH=300&HEIGHT=200&{}", bbox(area));
    for node in &served.nodes {
        assert_eq!(Picture::decode(&get_map(node, &request).await.body), Picture::of(area, [300, 200]));
    }
    let jpeg = get_map(&served.nodes[0], &format!("{request}&FORMAT=image/jpeg")).await;
    assert_eq!((jpeg.header("content-type"), &jpeg.body[..2]), ("image/jpeg", &b"\xff\xd8"[..]));
    let tiles: HashSet<_> = source.seen().into_iter().map(|seen| seen.target).collect();
    assert_eq!(tiles, ["/10/161/391", "/10/162/391", "/10/161/392", "/10/162/392"].map(String::from).into());

    get_map(&served.nodes[0], "SRS=EPSG:4326&BBOX=0,0,1,1").await.assert_error(400, "InvalidSRS");
    get_map(&served.nodes[0], "BBOX=-2e7,-2e7,2e7,2e7&WIDTH=99").await.assert_error(400, "more than 1024 tiles");
    source.answer_with(|_| StatusCode::INTERNAL_SERVER_ERROR);
    get_map(&served.nodes[0], &bbox(moved(area, 300.0 * pixel))).await.assert_error(502, "status 500");
}

#[tokio::test]
async fn layers_are_stacked_in_order_on_the_background() {
    let source = Source::start().await;
    source.answer_with(|seen| {
        let colour = if seen.target.ends_with("red") { [255, 0, 0, 128] } else { [0, 0, 255, 128] };
        Picture { size: [256; 2], pixels: colour.repeat(256 * 256) }.encode()
    });
    let layers = ["red", "blue"]
        .map(|name| layer(&source, &json!({"name": name, "source": {"xyz": {"url": source.url() + name}}})));
    let served = Served::spec(&spec(&layers, &json!({})), &[]).await;
    for (parameters, expected) in [
        ("LAYERS=red,blue&TRANSPARENT=TRUE", [85, 0, 170, 192]),
        ("LAYERS=blue,red&STYLES=,", [170, 0, 85, 192]),
        ("LAYERS=red&TRANSPARENT=FALSE", [255, 127, 127, 255]),
        ("LAYERS=red&BGCOLOR=0x00FF00", [128, 127, 0, 255]),
    ] {
        let reply = get_map(&served.nodes[0], &format!("{}&{parameters}", bbox(B))).await;
        assert_eq!(Picture::decode(&reply.body).pixels[..4], expected, "{parameters}");
    }
}

#[tokio::test]
async fn what_lies_outside_a_layer_is_blank_or_refused_without_asking_the_source() {
    let (source, served) = serve(json!({}), json!({"bounds": [5.9, 45.8, 10.5, 47.8], "minZoom": 5})).await;
    for area in [B, moved(B, 1e4), moved(mercator_tile(3, 4, 2), 1e5)] {
        assert!(
            Picture::decode(&get_map(&served.nodes[0], &bbox(area)).await.body)
                .pixels
                .iter()
                .all(|&channel| channel == 0)
        );
    }
    for (parameters, media_type, cause) in [
        (bbox(mercator_tile(3, 4, 2)), "application/vnd.ogc.se_xml", "outside the layer&apos;s zoom levels"),
        (bbox(B) + "&WIDTH=100000", "application/vnd.ogc.se_xml", "WIDTH must be a whole number from 1 to 4096"),
        (bbox(B) + "&VERSION=1.3.0&LAYERS=%3Cb%3E", "text/xml", "code=\"LayerNotDefined\""),
        ("REQUEST=DescribeLayer".into(), "application/vnd.ogc.se_xml", "OperationNotSupported"),
    ] {
        let reply = get_map(&served.nodes[0], &parameters).await;
        reply.assert_error(400, cause);
        assert_eq!(reply.header("content-type"), media_type);
    }
    assert_eq!(source.fetches(), 0);
}

#[tokio::test]
async fn an_image_of_the_wrong_size_and_a_404_are_errors() {
    let (source, served) = serve(json!({}), json!({})).await;
    source.answer_with(|_| png("too small"));
    served.nodes[0].get("map/3/1/1.png").await.assert_error(502, "another size");
    source.answer_with(|_| StatusCode::NOT_FOUND);
    get_map(&served.nodes[0], &bbox(B)).await.assert_error(502, "status 404");
    assert_eq!(served.stored_tiles().await, 0);
}

#[tokio::test]
async fn an_oversized_image_is_refused_by_its_stated_size_whoever_states_it() {
    let (source, served) = serve(json!({}), json!({})).await;
    for request in ["GetMap", "GetFeatureInfo&QUERY_LAYERS=map&X=0&Y=0", "GetLegendGraphic&LAYER=map"] {
        for (side, size) in [("WIDTH", "4097"), ("HEIGHT", "4097"), ("HEIGHT", "99999999999999999999")] {
            let reply = get_map(&served.nodes[0], &format!("{}&REQUEST={request}&{side}={size}", bbox(B))).await;
            reply.assert_error(400, &format!("{side} must be a whole number from 1 to 4096"));
        }
    }
    assert_eq!(source.fetches(), 0);

    // A few bytes that would decode to 40 GB.
    let mut huge = Vec::new();
    let mut writer = png::Encoder::new(&mut huge, 100_000, 100_000).write_header().unwrap();
    writer.write_chunk(png::chunk::IDAT, b"\x78\x01").unwrap();
    drop(writer);
    source.answer_with(move |_| huge.clone());
    served.nodes[0].get("map/10/161/391.png").await.assert_error(502, "4096 pixels");
    let assembling = Served::layer(&source, &json!({})).await;
    get_map(&assembling.nodes[0], &bbox(moved(B, 1e4))).await.assert_error(502, "4096 pixels");
}

#[tokio::test]
async fn enquiries_pass_through_a_node_that_reaches_the_source_and_give_no_key_away() {
    let source = Source::wms().await;
    let wms = json!({"url": format!("http://{}/ows?key=sesame", source.address)});
    let served = Served::spec(&spec(&[wms_layer(&source, &wms, &json!({"pools": ["small"]}))], &json!({})), &[]).await;
    let info =
        "REQUEST=GetFeatureInfo&QUERY_LAYERS=map&SRS=EPSG:4326&BBOX=5,45,10,47&X=3&Y=4&INFO_FORMAT=text/html&SLD=x";
    for node in &served.nodes {
        for (parameters, body) in
            [(info, "<p>GetFeatureInfo</p>"), ("REQUEST=GetLegendGraphic&LAYER=map", "<p>GetLegendGraphic</p>")]
        {
            let reply = get_map(node, parameters).await;
            reply.assert_tile(body.as_bytes());
            let headers = ["x-cache", "content-type", "content-security-policy"].map(|name| reply.header(name));
            assert_eq!(headers, ["BYPASS", "text/html", "sandbox"]);
        }
    }
    assert_eq!(served.nodes[2].metric("tilefleet_source_requests_total").await, 6);
    let seen = &source.seen()[0];
    let asked = ["QUERY_LAYERS", "BBOX", "I", "J", "SLD"].map(|name| seen.parameter(name).unwrap_or_default());
    assert_eq!(asked, ["roads", "45,5,47,10", "3", "4", ""]);

    get_map(&served.nodes[0], &format!("{info}&X=256")).await.assert_error(400, "InvalidPoint");
    source.answer_with(|seen| format!("nothing found for {}", seen.target));
    let reply = get_map(&served.nodes[0], info).await;
    reply.assert_error(502, "credentials");
    assert!(!reply.whole().contains("sesame"));
}

#[tokio::test]
async fn an_enquirys_answer_may_name_the_sources_host_but_none_of_its_keys() {
    let source = Source::start().await;
    let wms = json!({"url": "http://me:open-up@${HOST}/${INSTANCE}/wms?appid=literal-key&map=rivers"});
    let env = json!({"env": [{"name": "INSTANCE", "value": "instance-key"}]});
    let host = source.address.to_string();
    let served = Served::spec(&spec(&[wms_layer(&source, &wms, &json!({}))], &env), &[("HOST", &host)]).await;
    for (answer, status) in [
        (format!("http://{host}/schema?map=rivers"), 200),
        ("/instance-key/".into(), 502),
        ("?appid=literal-key".into(), 502),
        ("Basic bWU6b3Blbi11cA==".into(), 502),
    ] {
        source.answer_with(move |_| answer.clone());
        assert_eq!(get_map(&served.nodes[0], "REQUEST=GetLegendGraphic&LAYER=map").await.status, status);
    }
}

#[tokio::test]
async fn a_metatile_may_be_larger_than_a_tile() {
    let (source, served) = serve(json!({"metatile": 6}), json!({})).await;
    let mut block = Picture { size: [1600; 2], pixels: vec![255; 1600 * 1600 * 4] }.encode();
    block.resize(10 << 20, 0);
    source.answer_with(move |_| block.clone());
    assert_eq!(served.nodes[0].get("map/10/161/391.png").await.status, 200);
}
