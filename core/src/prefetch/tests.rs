use std::{collections::HashSet, sync::Arc};

use rand::{SeedableRng, rngs::SmallRng, seq::SliceRandom};

use super::*;
use crate::{
    grid::{Crs, Grid},
    spec::PrefetchMode::{NewNeighbors, PrevailingWind},
    tile::{Coord, LayerId, TileKey},
    wms::View,
};

fn tile(z: u8, x: i32, y: i32) -> Subject {
    let pyramid = Subject::pyramid(LayerId(1), Arc::new(Grid::web_mercator()), true, vec![("time".into(), "1".into())]);
    pyramid.at(Coord::new(z, x as u32, y as u32))
}

fn on_a_layer_grid(x: i32, y: i32) -> Subject {
    tile(12, x, y)
}

fn on_a_sensed_grid(x: i32, y: i32) -> Subject {
    let view = View { crs: Crs::WEB_MERCATOR, area: [17.0, 5.0, 1017.0, 1005.0].into(), width: 400, height: 400 };
    Subject::view(LayerId(1), view.shifted(x, y), Vec::new())
}

fn view(place: impl Fn(i32, i32) -> Subject, [x, y]: [i32; 2]) -> Vec<Subject> {
    (0..20).map(|index| place(x + index % 5, y + index / 5)).collect()
}

fn burst(predictor: &mut Predictor, mut tiles: Vec<Subject>, mode: PrefetchMode, now: Millis) -> HashSet<TileKey> {
    tiles.shuffle(&mut SmallRng::seed_from_u64(now));
    let news: Vec<_> = (now..).zip(tiles).filter(|(now, tile)| predictor.note(tile, *now)).collect();
    news.iter().flat_map(|(_, tile)| predictor.predict(tile, mode, now + 100)).map(|next| next.key()).collect()
}

/// The tiles after the first view that were not predicted, and the predictions that were never requested.
fn walk(place: fn(i32, i32) -> Subject, mode: PrefetchMode, step: impl Fn(u64) -> [i32; 2]) -> (usize, usize) {
    let (mut predictor, mut at) = (Predictor::default(), [1000, 1000]);
    let (mut requested, mut predicted, mut missed) = (HashSet::new(), HashSet::new(), 0);
    for second in 0..60 {
        let mut tiles = view(place, at);
        tiles.retain(|tile| requested.insert(tile.key()));
        missed += tiles.iter().filter(|tile| second > 0 && !predicted.contains(&tile.key())).count();
        predicted.extend(burst(&mut predictor, tiles, mode, second * 1000));
        at = [at[0] + step(second)[0], at[1] + step(second)[1]];
    }
    (missed, predicted.difference(&requested).count())
}

#[test]
fn a_lone_tile_gives_its_eight_neighbours_once() {
    for mode in [NewNeighbors, PrevailingWind] {
        let mut predictor = Predictor::default();
        let expected = AROUND.iter().map(|[dx, dy]| tile(5, 9 + dx, 9 + dy).key()).collect();
        assert_eq!(burst(&mut predictor, vec![tile(5, 9, 9)], mode, 0), expected);
        assert!(burst(&mut predictor, vec![tile(5, 9, 9)], mode, 1000).is_empty());
        assert_eq!(burst(&mut predictor, vec![tile(5, 9, 9)], mode, 2 * MEMORY), expected);
    }
}

#[test]
fn on_a_straight_path_the_wind_misses_nothing_and_wastes_less() {
    for place in [on_a_layer_grid, on_a_sensed_grid] {
        for step in &AROUND[..4] {
            let (all, windward) = (walk(place, NewNeighbors, |_| *step), walk(place, PrevailingWind, |_| *step));
            assert_eq!((all.0, windward.0), (0, 0), "{step:?}");
            assert!(2 * windward.1 < all.1, "{step:?}: {windward:?} against {all:?}");
        }
    }
}

#[test]
fn the_wind_keeps_up_with_diagonals_and_turns() {
    for step in &AROUND[4..] {
        assert_eq!(walk(on_a_layer_grid, PrevailingWind, |_| *step).0, 0, "{step:?}");
    }
    for leg in [1, 3, 7, 20] {
        let (missed, _) = walk(on_a_layer_grid, PrevailingWind, |second| AROUND[(second / leg % 2) as usize]);
        // Only a turn out of a strong wind may cost a row.
        assert!(missed <= if leg > 7 { 10 } else { 0 }, "legs of {leg}: {missed}");
    }
}

#[test]
fn zooming_brings_the_next_level() {
    let level = |z: u8| view(|x, y| tile(z, x, y), [(1 << (z - 1)) - 2; 2]);
    for [first, second, third] in [[10, 11, 12], [12, 11, 10]] {
        let mut predictor = Predictor::default();
        let at_rest = burst(&mut predictor, level(first), PrevailingWind, 0);
        assert!(at_rest.iter().all(|key| key.coord().z == first));
        let predicted = burst(&mut predictor, level(second), PrevailingWind, 1000);
        assert!(level(third).iter().all(|tile| predicted.contains(&tile.key())), "to {third}");
    }
}

#[test]
fn a_tiles_area_hears_of_all_that_its_wind_is_read_from() {
    for (z, x) in (8..14).flat_map(|z| (60..70).map(move |x| (z, x))) {
        let own = areas(&tile(z, x, 64))[0];
        for other in [tile(z, x - REACH, 64 - REACH), tile(z, x + REACH, 64), tile(z - 1, x / 2, 32)] {
            assert!(areas(&other).contains(&own), "{z}/{x}");
        }
    }
}

#[test]
fn whole_maps_are_left_alone_and_memory_is_bounded() {
    let map = View { crs: Crs::WEB_MERCATOR, area: [0.0, 0.0, 1920.0, 1080.0].into(), width: 1920, height: 1080 };
    assert!(areas(&Subject::view(LayerId(1), map, Vec::new())).is_empty());
    let (mut recent, count) = (Recent::default(), 3 * recent::GENERATION as u64);
    (0..count).for_each(|id| recent.insert(id, (), 0));
    assert_eq!((0..count).filter(|id| recent.get(*id, 0).is_some()).count(), 2 * recent::GENERATION);
}
