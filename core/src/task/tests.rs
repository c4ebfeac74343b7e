use std::{collections::BTreeSet, sync::LazyLock};

use serde_json::json;

use super::*;
use crate::{grid::TileRange, spec::Cluster};

pub(crate) fn settings() -> Settings {
    static SETTINGS: LazyLock<Settings> = LazyLock::new(|| {
        let spec = json!({
            "grids": [{"name": "Sweden", "crs": "EPSG:3006", "extent": [-1_200_000, 4_305_696, 2_994_304, 8_500_000]}],
            "layers": [
                {
                    "name": "world", "format": "png", "source": {"wms": {"url": "http://wms/", "layers": ["a"]}},
                    "grids": ["WebMercatorQuad", "WorldCRS84Quad", "Sweden"],
                    "dimensions": [{"name": "time", "default": "now"}],
                },
                {
                    "name": "alps", "format": "png", "source": {"xyz": {"url": "http://xyz/{z}/{x}/{y}"}},
                    "bounds": [5.9, 45.8, 10.5, 47.8], "minZoom": 8, "maxZoom": 10,
                },
            ],
            "pools": [{"name": "a", "cacheCapacity": "1Gi"}],
        });
        Cluster::validate("maps", &spec).unwrap().settings
    });
    SETTINGS.clone()
}

fn job(mut spec: Value) -> Result<Job, Faults> {
    for (field, value) in [("cluster", "maps"), ("action", "Seed"), ("layer", "world")] {
        spec.as_object_mut().unwrap().entry(field).or_insert(json!(value));
    }
    let task = Task::validate(&spec)?;
    let job = task.resolve(&settings())?;
    task.check_size(&job).map(|()| job)
}

/// Also checks that the count is true, that no tile comes twice, and that the seed can be resumed.
fn tiles(spec: Value) -> BTreeSet<Coord> {
    let Job { tiles: count, work: Work::Seed(seed) } = job(spec).unwrap() else { unreachable!() };
    let from = |done: u64| seed.clone().orders(done).flat_map(|order| order.tiles).collect::<Vec<_>>();
    let (all, first) = (from(0), seed.clone().orders(0).next().map_or(0, |order| order.tiles.len()));
    assert_eq!(from(first as u64), all[first..]);
    let distinct: BTreeSet<_> = all.iter().copied().collect();
    assert_eq!([all.len() as u64, distinct.len() as u64], [count; 2]);
    distinct
}

#[test]
fn a_seed_walks_its_box_within_the_layer() {
    let swiss = TileRange { z: 10, columns: 528..=541, rows: 356..=365 }.coords().collect();
    assert_eq!(tiles(json!({"bbox": [5.9, 45.8, 10.5, 47.8], "minZoom": 10, "maxZoom": 10})), swiss);
    assert_eq!(tiles(json!({"layer": "alps", "minZoom": 10})), swiss);
    assert_eq!(tiles(json!({"layer": "alps", "maxZoom": 8})).len(), 12);
    assert_eq!(tiles(json!({"layer": "alps", "bbox": [20, 0, 30, 10]})).len(), 0);
    assert_eq!(tiles(json!({"grid": "WorldCRS84Quad", "maxZoom": 1})).len(), 10);
}

#[test]
fn a_seed_crosses_the_antimeridian() {
    let expected = [(0, 0, 0), (1, 0, 1), (1, 1, 1), (2, 0, 2), (2, 3, 2)].map(|(z, x, y)| Coord::new(z, x, y));
    assert_eq!(tiles(json!({"bbox": [175, -20, -175, -15], "maxZoom": 2})), expected.into());
    assert_eq!(
        tiles(json!({"bbox": [19e6, -2e6, -19e6, -1e6], "bboxCrs": "EPSG:3857", "maxZoom": 2})),
        expected.into()
    );
    let beyond = json!({"bbox": [21e6, 1, 23e6, 1e6], "bboxCrs": "EPSG:3857", "minZoom": 2, "maxZoom": 2});
    assert_eq!(tiles(beyond), [Coord::new(2, 0, 1)].into());
}

#[test]
fn a_seed_of_a_list_takes_each_relative_once() {
    let list = "3/2/2\n3/3/2\n4/4/4\n";
    assert_eq!(tiles(json!({"tiles": list})).len(), 3);
    assert_eq!(tiles(json!({"tiles": list, "parents": true})).len(), 3 + 3);
    assert_eq!(tiles(json!({"tiles": list, "children": true, "maxZoom": 6})).len(), 2 * (1 + 4 + 16 + 64));
    assert_eq!(tiles(json!({"tiles": "", "parents": true})).len(), 0);
}

#[test]
fn each_fault_names_its_field() {
    for (spec, expected) in [
        (json!({"maxZoom": 20}), "spec.maxTiles: the seed has 1466015503701 tiles"),
        (json!({"layer": "wrld"}), "spec.layer: there is no layer wrld; did you mean world?"),
        (json!({"action": "purge"}), "spec.action: unknown value"),
        (json!({"maxzoom": 3}), "spec.maxzoom: unknown field; did you mean maxZoom?"),
        (json!({"minZoom": 3, "maxZoom": 2}), "spec.minZoom"),
        (json!({"bbox": [1, 2, 3]}), "spec.bbox"),
        (json!({"bbox": [0, 50, 10, 40]}), "spec.bbox: must be"),
        (json!({"bbox": [650_000, 5_750_000, 1_170_000, 6_070_000]}), "in degrees"),
        (json!({"bbox": [0, 0, 1, 1], "bboxCrs": "EPSG:999999"}), "spec.bboxCrs: EPSG:999999 is unknown"),
        (json!({"bbox": [0, 0, 1, 1], "tiles": "0/0/0"}), "spec.bbox: cannot stand beside"),
        (json!({"bbox": [9e7, 0, 9.1e7, 1], "bboxCrs": "EPSG:3857"}), "spec.bbox: lies outside the world"),
        (json!({"tiles": "0/0/0\n1/2/0"}), "spec.tiles: line 2"),
        (json!({"packedTiles": "?"}), "spec.packedTiles"),
        (json!({"tiles": "0/0/0", "grid": "Sweden"}), "spec.grid: a list can seed only"),
        (json!({"dimensions": {"tme": "1"}}), "spec.dimensions: the layer has no tme; did you mean time?"),
        (json!({"layer": "alps", "retina": true}), "spec.retina"),
        (json!({"soft": true}), "spec.soft: is for a purge"),
        (json!({"ttlAfterFinished": "soon"}), "spec.ttlAfterFinished"),
    ] {
        let faults = job(spec.clone()).unwrap_err().to_string();
        assert!(faults.contains(expected), "{spec}: {faults}");
    }
}
