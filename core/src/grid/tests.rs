use proptest::{prelude::*, test_runner::RngSeed};

use super::*;

const SWITZERLAND: Rect = Rect { west: 5.9, south: 45.8, east: 10.5, north: 47.8 };

fn sweden() -> Grid {
    let extent = [-1_200_000.0, 4_305_696.0, 2_994_304.0, 8_500_000.0].into();
    Grid::new("sweden", Crs::epsg(3006), extent, 256, Grid::halving(4096.0, 14))
}

/// Levels that do not halve, and an extent that is no whole number of tiles.
fn swiss() -> Grid {
    let extent = [2_420_000.0, 1_030_000.0, 2_900_000.0, 1_350_000.0].into();
    Grid::new("swiss", Crs::epsg(2056), extent, 512, vec![4000.0, 3750.0, 650.0, 20.0, 2.5, 0.1])
}

#[test]
fn bounds_give_the_limits_of_each_level() {
    let coverage = Coverage::new(&Grid::web_mercator(), Some(SWITZERLAND), 5..=30);
    assert_eq!(coverage.level(8), Some(&TileRange { z: 8, columns: 132..=135, rows: 89..=91 }));
    assert_eq!(coverage.level(10), Some(&TileRange { z: 10, columns: 528..=541, rows: 356..=365 }));
    assert_eq!((coverage.level(4), coverage.level(25)), (None, None));

    let quarter = Coverage::new(&Grid::web_mercator(), Some([0.0, 0.0, 180.0, 90.0].into()), 0..=1);
    assert_eq!(quarter.level(1), Some(&TileRange { z: 1, columns: 1..=1, rows: 0..=0 }));
    let pacific = Coverage::new(&Grid::web_mercator(), Some([170.0, -20.0, -170.0, -10.0].into()), 3..=3);
    assert_eq!(pacific.level(3), Some(&TileRange { z: 3, columns: 0..=7, rows: 4..=4 }));
}

#[test]
fn systems_are_known_by_their_names_axes_and_units() {
    for (name, code, is_northing_first, metres) in [
        ("EPSG:4326", 4326, true, 111_319.490_793),
        ("crs:84", 4326, false, 111_319.490_793),
        ("urn:ogc:def:crs:OGC:1.3:CRS84", 4326, false, 111_319.490_793),
        ("EPSG:900913", 3857, false, 1.0),
        ("urn:ogc:def:crs:EPSG::3006", 3006, true, 1.0),
        ("http://www.opengis.net/def/crs/EPSG/0/25832", 25832, false, 1.0),
        ("EPSG:31467", 31467, true, 1.0),
        ("EPSG:2263", 2263, false, 0.304_800_6),
    ] {
        let crs = Crs::parse(name).unwrap();
        assert_eq!((crs.code(), crs.is_northing_first()), (code, is_northing_first), "{name}");
        assert!((crs.metres_per_unit() - metres).abs() < 1e-6, "{name}");
    }
    assert!(["", "3857", "EPSG:", "EPSG:1&SLD=x", "AUTO:42001"].iter().all(|name| Crs::parse(name).is_none()));
}

#[test]
fn degrees_are_projected_as_proj_does() {
    // From PROJ 9.5's `proj_trans_bounds`.
    let expected = [244_197.0, 6_094_791.0, 1_074_900.0, 7_680_742.0];
    let projected = Crs::epsg(3006).project([11.0, 55.0, 24.0, 69.0].into()).unwrap();
    assert!(
        <[f64; 4]>::from(projected).iter().zip(expected).all(|(ours, theirs)| (ours - theirs).abs() < 50.0),
        "{projected}"
    );
    assert_eq!(Crs::epsg(999_999).project(SWITZERLAND), None);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn tile_to_box_to_tile_is_the_identity(grid in 0..4usize, z: u8, x: u32, y: u32, nudge in -0.09..0.09f64) {
        let grid = [Grid::web_mercator(), Grid::built_in("WorldCRS84Quad").unwrap(), sweden(), swiss()][grid].clone();
        let matrix = grid.matrix(z % (grid.last_level() + 1)).unwrap();
        let coord = Coord::new(matrix.z, x % (matrix.columns.end() + 1), y % (matrix.rows.end() + 1));
        let (area, pixel) = (grid.area_of(coord).unwrap(), grid.resolution(coord.z).unwrap());
        prop_assert_eq!(grid.tile_of(area.to_string().parse().unwrap()), Some(coord));
        prop_assert_eq!(grid.covering(area, coord.z).unwrap().coords().collect::<Vec<_>>(), [coord]);
        prop_assert_eq!(grid.tile_of(Rect { west: area.west + nudge * pixel, north: area.north - nudge * pixel, ..area }), Some(coord));
        prop_assert_eq!(grid.tile_of(Rect { south: area.south + 0.11 * pixel, ..area }), None);
        prop_assert!(grid.block_around(coord, 3).unwrap().contains(coord));
    }

    #[test]
    fn any_box_gives_tiles_of_the_grid_or_none(edges in prop::array::uniform4(prop::num::f64::ANY), z: u8) {
        for grid in [Grid::web_mercator(), swiss()] {
            let range = grid.covering(edges.into(), z % 32);
            let corners = range.iter().flat_map(|range| [range.north_west(), Coord::new(range.z, *range.columns.end(), *range.rows.end())]);
            for coord in corners.chain(grid.tile_of(edges.into())) {
                prop_assert!(grid.matrix(coord.z).unwrap().contains(coord));
            }
        }
    }
}
