use rand::{RngExt, SeedableRng, rngs::SmallRng};
use serde_json::{Value, json};

use super::*;
use crate::{
    subject::Subject,
    task::{Task, Work, tests::settings},
    tile::LayerId,
    wire,
    wms::View,
};

const SWISS: [f64; 4] = [5.9, 45.8, 10.5, 47.8];

fn purge(mut spec: Value) -> Arc<Purge> {
    for (field, value) in [("cluster", "maps"), ("action", "Purge"), ("layer", "world")] {
        spec.as_object_mut().unwrap().entry(field).or_insert(json!(value));
    }
    match Task::validate(&spec).unwrap().resolve(&settings()).unwrap().work {
        Work::Purge(purge) => purge,
        Work::Seed(_) => unreachable!(),
    }
}

fn log_of(specs: impl IntoIterator<Item = Value>) -> PurgeLog {
    let mut log = PurgeLog::new(7);
    specs.into_iter().for_each(|spec| log.append(purge(spec), MAX_LOG_BYTES));
    log
}

/// In the grids of the test layer: Web Mercator, degrees, and a Swedish one.
fn tile(grid: usize, z: u8, x: u32, y: u32) -> Subject {
    let settings = settings();
    let grid = settings.grids_of(&settings.layers[0]).remove(grid);
    Subject::pyramid(LayerId(1), Arc::new(grid), false, vec![("time".into(), "now".into())]).at(Coord::new(z, x, y))
}

fn view(code: u32, area: [f64; 4]) -> Subject {
    Subject::view(LayerId(1), View { crs: Crs::epsg(code), area: area.into(), width: 500, height: 400 }, Vec::new())
}

fn is_taken_after(log: &PurgeLog, number: u32, subject: &Subject) -> bool {
    !log.spares(Some("world"), subject.key().coord(), &Provenance::new(subject, Position { log: 7, number }))
}

fn takes(spec: Value, subjects: &[Subject]) -> Vec<bool> {
    let log = log_of([spec]);
    subjects.iter().map(|subject| is_taken_after(&log, 0, subject)).collect()
}

#[test]
fn a_box_takes_the_tiles_that_it_reaches_into_and_no_others() {
    let (log, origin) = (log_of([json!({"bbox": SWISS, "minZoom": 10, "maxZoom": 10})]), tile(0, 0, 0, 0));
    let around = TileRange { z: 10, columns: 520..=550, rows: 350..=370 }.coords();
    let taken = around.chain([Coord::new(9, 265, 180)]).filter(|coord| is_taken_after(&log, 0, &origin.at(*coord)));
    assert!(taken.eq(TileRange { z: 10, columns: 528..=541, rows: 356..=365 }.coords()));

    let neighbours = [tile(0, 10, 161, 391), tile(0, 10, 162, 391), tile(0, 10, 161, 390), tile(0, 0, 0, 0)];
    let exact = [-13_736_651.23, 4_696_291.02, -13_697_515.47, 4_735_426.78];
    assert_eq!(takes(json!({"bbox": exact, "bboxCrs": "EPSG:3857"}), &neighbours), [true, false, false, true]);
    assert_eq!(
        takes(json!({"bbox": [0.00001, 10, 0.00002, 11]}), &[tile(0, 1, 1, 0), tile(0, 1, 0, 0)]),
        [true, false]
    );
}

#[test]
fn a_box_crosses_the_antimeridian_and_reaches_other_grids_and_wms_boxes() {
    let row = [tile(0, 5, 31, 17), tile(0, 5, 0, 17), tile(0, 5, 16, 17), tile(1, 5, 63, 19), tile(1, 5, 32, 19)];
    for bbox in [[175, -20, -175, -15], [175, -20, 185, -15]] {
        assert_eq!(takes(json!({"bbox": bbox}), &row), [true, true, false, true, false]);
    }
    let stockholm = json!({"bbox": [18.0, 59.3, 18.1, 59.4]});
    let entries = [
        tile(2, 6, 28, 29),
        tile(2, 6, 24, 29),
        view(3006, [670_000.0, 6_578_000.0, 675_000.0, 6_582_000.0]),
        view(4326, [17.0, 59.0, 18.05, 60.0]),
        view(4326, [16.0, 59.0, 17.9, 60.0]),
        view(4326, [370.0, 59.0, 380.0, 60.0]),
        view(999_999, [0.0, 0.0, 1.0, 1.0]),
    ];
    assert_eq!(takes(stockholm, &entries), [true, false, true, true, false, true, true]);
}

#[test]
fn a_list_takes_its_tiles_and_their_kin_only_when_asked() {
    let kin = [tile(0, 10, 530, 360), tile(0, 10, 531, 360), tile(0, 8, 132, 90), tile(0, 12, 2123, 1441)];
    let list = |more: Value| {
        let mut spec = more;
        spec["tiles"] = json!("10/530/360");
        spec
    };
    assert_eq!(takes(list(json!({})), &kin), [true, false, false, false]);
    assert_eq!(takes(list(json!({"parents": true})), &kin), [true, false, true, false]);
    assert_eq!(takes(list(json!({"children": true})), &kin), [true, false, false, true]);
    assert_eq!(takes(list(json!({"parents": true, "children": true, "minZoom": 9})), &kin), [true, false, false, true]);
    let others = [tile(1, 9, 530, 122), tile(1, 9, 540, 122), tile(1, 0, 1, 0), view(4326, [6.0, 46.0, 7.0, 47.0])];
    assert_eq!(takes(list(json!({})), &others), [true, false, false, true]);
    assert_eq!(takes(list(json!({"parents": true})), &[tile(1, 10, 1060, 244), tile(1, 11, 2120, 488)]), [true, false]);
    assert_eq!(takes(json!({"tiles": ""}), &kin), [false; 4]);
}

#[test]
fn a_purge_keeps_to_its_layer_its_dimension_and_what_was_fetched_before_it() {
    let subject = tile(0, 3, 1, 1);
    for (spec, is_taken) in [
        (json!({"dimensions": {"TIME": "now"}}), true),
        (json!({"dimensions": {"time": "default"}}), true),
        (json!({"dimensions": {"time": "then"}}), false),
        (json!({"layer": "alps"}), false),
    ] {
        let log = log_of([spec.clone()]);
        assert_eq!([0, 1, 2].map(|number| is_taken_after(&log, number, &subject)), [is_taken, false, false], "{spec}");
    }
    assert!(is_taken_after(&PurgeLog::new(8), 0, &subject), "a lost log may have had any purge");

    let (soft, provenance) = (log_of([json!({"soft": true})]), Provenance::new(&subject, PurgeLog::new(7).position()));
    assert!(soft.spares(Some("world"), subject.key().coord(), &provenance));
    assert_eq!((provenance.is_soft_purged(), provenance.position()), (true, soft.position()));
}

#[test]
fn an_excerpt_is_taken_only_where_it_leaves_no_gap() {
    let specs = |count: u8| (0..count).map(|z| json!({"minZoom": z, "maxZoom": z}));
    let (short, middle, long) = (log_of(specs(1)), log_of(specs(2)), log_of(specs(4)));
    let extended = |held: &PurgeLog, excerpt: Excerpt| {
        let mut held = held.clone();
        held.extend(wire::decode(&wire::encode(&excerpt)).unwrap());
        held
    };
    assert_eq!(extended(&short, long.since(middle.position())), short);
    assert_eq!(extended(&middle, long.since(short.position())), long);
    assert_eq!(extended(&long, short.since(Position::default())), long);
    assert_eq!(extended(&PurgeLog::new(6), long.since(PurgeLog::new(6).position())), long);
}

#[test]
fn a_full_log_stays_within_its_size_and_takes_all_that_its_purges_took() {
    const SIZE: usize = 16 << 10;
    let mut random = SmallRng::seed_from_u64(6);
    let (mut exact, mut small) = (PurgeLog::new(7), PurgeLog::new(7));
    for round in 0..200 {
        let (west, south) = (random.random_range(10.0..20.0), random.random_range(55.0..65.0));
        let length = if round % 50 == 0 { 30_000 } else { 3 };
        let mut line =
            || format!("16/{}/{}\n", random.random_range(34_600..36_400), random.random_range(17_100..20_700));
        let list: String = (0..length).map(|_| line()).collect();
        let mut spec = match round % 5 {
            0 | 1 => json!({"tiles": list, "parents": random.random::<bool>(), "children": random.random::<bool>()}),
            2 => json!({"bbox": [west, south, west + 0.3, south + 0.1], "dimensions": {"time": "now"}}),
            3 => {
                json!({"bbox": [west * 4e4, south * 11e4, west * 4e4 + 9e3, south * 11e4 + 9e3], "bboxCrs": "EPSG:3006"})
            }
            _ => json!({"bbox": [west, south, west + 0.1, south + 0.2], "soft": true}),
        };
        spec["minZoom"] = json!(random.random_range(0..12));
        let purge = purge(spec);
        exact.append(purge.clone(), MAX_LOG_BYTES);
        small.append(purge, SIZE);
        assert!(wire::encode(&small).len() <= small.bytes() && small.bytes() <= SIZE);
    }
    let (grids, mut counts) = ([0, 1, 2].map(|grid| tile(grid, 0, 0, 0)), [0; 2]);
    for _ in 0..1500 {
        let (origin, z) = (&grids[random.random_range(0..3)], random.random_range(3..13));
        let crate::subject::Shape::Tile { grid, .. } = origin.shape() else { unreachable!() };
        let range = grid.covering(grid.crs.project([8.0, 54.0, 22.0, 66.0].into()).unwrap(), z).unwrap();
        let subject = origin.at(Coord::new(z, random.random_range(range.columns), random.random_range(range.rows)));
        let provenance = Provenance::new(&subject, Position { log: 7, number: random.random_range(0..200) });
        let [by_exact, by_small] = [&exact, &small].map(|log| {
            let provenance = provenance.clone();
            let is_spared = log.spares(Some("world"), subject.key().coord(), &provenance);
            if is_spared { u8::from(provenance.is_soft_purged()) } else { 2 }
        });
        assert!(by_small >= by_exact, "{subject:?}");
        counts[0] += u32::from(by_exact > 0);
        counts[1] += u32::from(by_small == 0);
    }
    assert!(counts.iter().all(|count| *count > 100), "taken and spared: {counts:?}");
    assert!(!is_taken_after(&small, 0, &tile(0, 10, 161, 391)), "the other side of the world is left alone");
}

#[test]
fn a_stream_of_small_purges_does_not_bring_a_large_one_forward() {
    let (mut log, seeded) = (log_of([json!({}), json!({"bbox": SWISS})]), tile(0, 10, 530, 360));
    for x in 0..300 {
        log.append(purge(json!({"tiles": format!("18/{x}/1"), "parents": true})), 16 << 10);
        log.append(purge(json!({"bbox": [f64::from(x) / 10.0, 0, f64::from(x) / 10.0 + 0.01, 0.01]})), 16 << 10);
    }
    assert_eq!([1, 2].map(|number| is_taken_after(&log, number, &seeded)), [true, false]);
}

#[test]
fn purges_of_ever_new_layers_stay_bounded_too() {
    let (mut log, first) = (PurgeLog::new(7), purge(json!({"maxZoom": 5})));
    log.append(first.clone(), 16 << 10);
    for index in 0..200 {
        log.append(Arc::new(Purge { layer: Some(format!("layer-{index}")), ..(*first).clone() }), 16 << 10);
    }
    assert!(log.bytes() <= 16 << 10 && is_taken_after(&log, 0, &tile(0, 3, 1, 1)));
}

#[test]
fn a_log_of_format_1_stays_readable() {
    let stored = r#"{"format":1,"position":{"log":7,"number":3},"entries":[
        {"number":1,"purge":{"layer":"world","isSoft":false,"zooms":{"start":2,"end":2},"dimensions":[],"area":"everywhere"}},
        {"number":2,"purge":{"layer":"world","isSoft":false,"zooms":{"start":0,"end":30},"dimensions":[],
            "area":{"boxes":[{"crs":4326,"area":[5.9,45.8,10.5,47.8],"degrees":[5.9,45.8,10.5,47.8]}]}}},
        {"number":3,"purge":{"layer":"world","isSoft":true,"zooms":{"start":0,"end":30},"dimensions":[4434104148977096025],
            "area":{"tiles":{"tiles":"AYUC","parents":true,"children":false}}}}]}"#;
    let last = json!({"tiles": "4/3/0", "parents": true, "soft": true, "dimensions": {"time": "now"}});
    let expected = log_of([json!({"minZoom": 2, "maxZoom": 2}), json!({"bbox": SWISS}), last]);
    assert_eq!(wire::decode::<PurgeLog>(stored.as_bytes()).unwrap(), expected);
}
