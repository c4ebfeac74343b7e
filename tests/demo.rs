//! `tilefleet demo`, from outside.

use std::{net::TcpListener, process::Stdio, time::Duration};

use reqwest::{Client, RequestBuilder, StatusCode};
use serde_json::Value;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
    time::{sleep, timeout},
};

const PATIENCE: Duration = Duration::from_mins(3);

struct Demo {
    process: Child,
    address: String,
    client: Client,
}

impl Demo {
    async fn start(listen: &str, rate: &str) -> Self {
        let mut process = Command::new(env!("CARGO_BIN_EXE_tilefleet"))
            .args(["demo", "--listen", listen, "--admin-listen", "127.0.0.1:0", "--rate", rate])
            .env("RUST_LOG", "error,tiny_skia=warn")
            .stderr(Stdio::piped())
            .stdout(Stdio::piped())
            .kill_on_drop(true)
            .spawn()
            .unwrap();
        let mut lines = BufReader::new(process.stdout.take().unwrap()).lines();
        loop {
            let line = timeout(PATIENCE, lines.next_line()).await.unwrap().unwrap().expect("an address to open");
            if let ["Open", address, ..] = line.split(' ').collect::<Vec<_>>()[..] {
                let client = Client::builder().no_proxy().timeout(PATIENCE).build().unwrap();
                return Self { process, address: address.into(), client };
            }
        }
    }

    /// Ends the demo, and gives the errors and drawing warnings that it logged.
    async fn complaints(mut self) -> String {
        self.process.start_kill().unwrap();
        String::from_utf8(self.process.wait_with_output().await.unwrap().stderr).unwrap()
    }

    fn get(&self, path: &str) -> RequestBuilder {
        self.client.get(format!("{}{path}", self.address))
    }

    /// Whether any pixel near a place is of land, which unlike the sea is not blue.
    async fn shows_land(&self, zoom: u8, latitude: f64, longitude: f64) -> bool {
        let side = f64::from(256u32 << zoom);
        let x = ((longitude + 180.0) / 360.0 * side) as usize;
        let y = ((1.0 - (45.0 + latitude / 2.0).to_radians().tan().ln() / std::f64::consts::PI) / 2.0 * side) as usize;
        let reply = self.get(&format!("tiles/world/{zoom}/{}/{}.png", x / 256, y / 256)).send().await.unwrap();
        assert_eq!(reply.headers()["content-type"], "image/png");
        let tile = tiny_skia::Pixmap::decode_png(&reply.bytes().await.unwrap()).unwrap();
        // Two on a diagonal, in case one is under a line.
        [0, 1].into_iter().any(|step| {
            let pixel = tile.pixel((x % 256) as u32 ^ step, (y % 256) as u32 ^ step).unwrap();
            pixel.blue().saturating_sub(pixel.red()) < 20
        })
    }
}

#[tokio::test]
async fn land_and_sea_fall_where_they_should() {
    let demo = Demo::start("127.0.0.1:0", "0").await;
    for (place, latitude, longitude, is_land, zooms) in [
        ("the Sahara", 24.5, 3.5, true, &[0, 4, 8][..]),
        ("the Amazon", -5.5, -57.5, true, &[0, 8]),
        ("the outback", -22.5, 128.5, true, &[0, 8]),
        ("Lesotho, a hole in South Africa", -29.4, 28.5, true, &[8]),
        ("the Pacific", -25.5, -125.5, false, &[0, 4, 8]),
        ("the Caspian", 42.5, 50.5, false, &[4, 8]),
        ("Chukotka, west of the antimeridian", 67.3, 179.9, true, &[2, 8]),
        ("Chukotka, east of it", 67.3, -179.9, true, &[2, 8]),
        ("the Norwegian Sea, level with Chukotka", 67.3, -3.5, false, &[0, 8]),
        ("the Atlantic, level with Fiji", -16.52, -20.5, false, &[8]),
        ("Antarctica, at the map's edge", -85.0, 40.5, true, &[0, 8]),
        ("Antarctica, at the antimeridian", -84.9, -179.9, true, &[2, 8]),
        ("the Ross Sea", -73.5, -175.5, false, &[0, 8]),
    ] {
        for &zoom in zooms {
            assert_eq!(demo.shows_land(zoom, latitude, longitude).await, is_land, "{place} at zoom {zoom}");
        }
    }
    assert_eq!(demo.complaints().await, "");
}

#[tokio::test]
async fn the_page_is_served_even_when_the_port_is_taken() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let demo = Demo::start(&taken.local_addr().unwrap().to_string(), "0").await;

    let page = demo.get("").send().await.unwrap();
    assert!(page.headers()["content-security-policy"].to_str().unwrap().starts_with("default-src 'none';"));
    let again = demo.get("").header("if-none-match", &page.headers()["etag"]).send().await.unwrap();
    assert_eq!(again.status(), StatusCode::NOT_MODIFIED);
    assert!(page.text().await.unwrap().contains("<title>Tilefleet</title>"));

    let plain = demo.get("page/ol.js").send().await.unwrap().text().await.unwrap();
    let packed = demo.get("page/ol.js").header("accept-encoding", "gzip").send().await.unwrap();
    assert_eq!(packed.headers()["content-encoding"], "gzip");
    let packed = packed.bytes().await.unwrap();
    assert!(std::io::read_to_string(flate2::read::GzDecoder::new(&packed[..])).unwrap() == plain);

    let catalog: Value = demo.get("layers.json").send().await.unwrap().json().await.unwrap();
    assert!(catalog["layers"][0]["attribution"].as_str().unwrap().contains("Natural Earth"));
}

#[tokio::test]
async fn visitors_make_hits_and_copies_on_unequal_nodes() {
    let demo = Demo::start("127.0.0.1:0", "150").await;
    let mut nodes = Vec::<Value>::new();
    let settled = timeout(PATIENCE, async {
        let holding = |nodes: &[Value], field: &str| nodes.iter().filter(|node| node[field].as_u64() > Some(0)).count();
        while holding(&nodes, "hitsTotal") < 3 || holding(&nodes, "copies") < 2 {
            sleep(Duration::from_millis(250)).await;
            nodes = demo.get("fleet.json").send().await.unwrap().json().await.unwrap();
        }
    });
    assert!(settled.await.is_ok(), "{nodes:#?}");
    for field in ["capacity", "spc"] {
        assert!(nodes.is_sorted_by(|a, b| a[field].as_u64() > b[field].as_u64()), "{nodes:#?}");
    }
    assert_eq!(demo.complaints().await, "");
}
