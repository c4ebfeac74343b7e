use proptest::{prelude::*, test_runner::RngSeed};

use super::*;
use crate::{
    spec::{TileFormat, WmsVersion},
    subject::Subject,
    tile::{LayerId, TileKey},
};

const GET_MAP: &str = "layers=a&styles=&format=image/png&crs=EPSG:3857&bbox=0,0,10,10&width=256&height=256";

fn parse(query: &str) -> Result<GetMap, Exception> {
    let query = Query::parse(query);
    GetMap::parse(&query, requested_version(&query))
}

fn view(area: [f64; 4], width: u32, height: u32) -> View {
    View { crs: Crs::CRS84, area: area.into(), width, height }
}

/// The entries that may answer a view.
fn entries(view: View) -> Vec<TileKey> {
    let subject = Subject::view(LayerId(1), view, Vec::new());
    [vec![subject.key()], subject.aliases()].concat()
}

#[test]
fn the_papers_box_shares_a_key_with_itself_to_six_decimals() {
    let exact = view([-121.640_625, 37.300_275_281_344_3, -121.464_843_75, 37.439_974_052_270_57], 256, 256);
    let rounded = view([-121.640_625, 37.300_275, -121.464_844, 37.439_974], 256, 256);
    assert_eq!(entries(exact)[0], entries(rounded)[0]);
    assert_ne!(entries(exact)[0], entries(View { width: 512, height: 512, ..exact })[0]);
}

#[test]
fn the_axis_order_follows_the_version_and_the_system() {
    for spelling in [
        "VERSION=1.1.1&SRS=EPSG:4326&BBOX=0,-90,180,90",
        "version=1.3.0&crs=epsg:4326&bbox=-90,0,90,180",
        "VERSION=1.3.0&CRS=CRS:84&BBOX=0%2C-90%2C1.8e2%2C90",
    ] {
        let view = parse(&format!("{GET_MAP}&{spelling}")).unwrap().view;
        assert_eq!((view.crs.code(), view.area), (4326, [0.0, -90.0, 180.0, 90.0].into()), "{spelling}");
    }
}

#[test]
fn each_fault_names_its_parameter() {
    assert_eq!(parse(&format!("{GET_MAP}&FORMAT=image/png;+mode=8bit")).unwrap().format, TileFormat::Png);
    for (fault, code, start) in [
        ("LAYERS=", "MissingParameterValue", "LAYERS"),
        ("LAYERS=,,,,,,,,,,,,,,,,", "InvalidParameterValue", "LAYERS"),
        ("STYLES=dark", "StyleNotDefined", "STYLES"),
        ("FORMAT=image/tiff", "InvalidFormat", "FORMAT"),
        ("CRS=here", "InvalidCRS", "CRS"),
        ("VERSION=1.1.1&SRS=here", "InvalidSRS", "SRS"),
        ("BBOX=0,0,1", "InvalidParameterValue", "BBOX"),
        ("BBOX=0,0,NaN,1", "InvalidParameterValue", "BBOX"),
        ("BBOX=1,0,0,1", "InvalidParameterValue", "BBOX"),
        ("BBOX=0,0,1e-300,1", "InvalidParameterValue", "BBOX"),
        ("WIDTH=4097", "InvalidParameterValue", "WIDTH"),
        ("HEIGHT=0", "InvalidParameterValue", "HEIGHT"),
        ("BGCOLOR=red", "InvalidParameterValue", "BGCOLOR"),
    ] {
        let exception = parse(&format!("{GET_MAP}&{fault}")).unwrap_err();
        assert!(exception.code == Some(code) && exception.message.starts_with(start), "{fault}: {exception:?}");
    }
}

#[test]
fn a_grid_is_sensed_from_its_second_box_and_a_panned_window_never() {
    let mut sensor = Sensor::default();
    let first = view([3.0, 7.0, 6.0, 9.0], 300, 200);
    assert!(!sensor.is_on_a_grid(&first));
    for step in 1..6 {
        let pan = f64::from(step) * 0.37;
        assert!(!sensor.is_on_a_grid(&view([3.0 + pan, 7.0, 6.0 + pan, 9.0], 300, 200)));
    }
    assert!(sensor.is_on_a_grid(&first.shifted(5, -2)));

    for width in 1..=2000 {
        sensor.is_on_a_grid(&View { width, height: 1, ..first });
    }
    assert!(!sensor.is_on_a_grid(&first), "it remembers only so many");
}

fn any_view() -> impl Strategy<Value = View> {
    (-2e7..2e7f64, -2e7..2e7f64, -3.0..5.0f64, 1..2000u32, 1..2000u32).prop_map(|(x, y, power, width, height)| {
        let pixel = 10f64.powf(power);
        view([x, y, x + pixel * f64::from(width), y + pixel * f64::from(height)], width, height)
    })
}

fn moved(view: View, pixels: [f64; 4]) -> View {
    let edges = <[f64; 4]>::from(view.area);
    View {
        area: std::array::from_fn::<_, 4, _>(|edge| edges[edge] + pixels[edge] * view.pixel()[edge % 2]).into(),
        ..view
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn any_query_is_refused_or_reads_back_the_same(
        edits in prop::collection::vec(
            ("bbox|crs|srs|width|height|version|format|bgcolor|layers", "\\PC{0,12}|(-?[0-9]{1,9}(e-?[0-9]{1,3})?,){3}[0-9.]{1,9}|EPSG:[0-9]{4}|[0-9]{1,5}"),
            0..3,
        ),
    ) {
        let edits: Vec<_> = edits.iter().map(|(name, value)| format!("{name}={value}")).collect();
        if let Ok(GetMap { view, .. }) = parse(&format!("{GET_MAP}&{}", edits.join("&"))) {
            prop_assert!(view.area.has_area() && !entries(view).is_empty());
            for version in [WmsVersion::V111, WmsVersion::V130] {
                let written = view.parameters(version).map(|(name, value)| format!("{name}={value}")).join("&");
                prop_assert_eq!(View::parse(&Query::parse(&written), version).unwrap().area, view.area);
            }
        }
    }

    #[test]
    fn a_box_within_a_tenth_of_a_pixel_finds_the_entry(view in any_view(), dx in -0.099..0.099f64, dy in -0.099..0.099f64) {
        prop_assert!(entries(moved(view, [dx, dy, dx, dy])).contains(&entries(view)[0]));
    }

    #[test]
    fn boxes_half_a_pixel_apart_have_no_entry_in_common(view in any_view(), edge in 0..4usize, by in 0.5..0.7f64) {
        let mut pixels = [0.0; 4];
        pixels[edge] = if edge < 2 { -by } else { by };
        let theirs = entries(moved(view, pixels));
        prop_assert!(entries(view).iter().all(|key| !theirs.contains(key)));
    }
}
