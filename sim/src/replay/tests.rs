use proptest::{prelude::*, test_runner::RngSeed};
use tilefleet_core::tile::Coord;

use super::*;

fn requests(tiles: impl IntoIterator<Item = (u32, Option<u32>)>) -> Vec<Request> {
    (0..).zip(tiles).map(|(at, (x, bytes))| Request { bytes, ..Request::new(at, Coord::new(10, x, 0)) }).collect()
}

fn run(requests: &[Request], policies: &str, capacities: &str) -> Report {
    let experiment = Experiment {
        policies: policies.split(',').map(|policy| policy.parse().unwrap()).collect(),
        capacities: capacities.split(',').map(|capacity| capacity.parse().unwrap()).collect(),
        tile_size: None,
        source_time: Duration::from_millis(100),
    };
    experiment.run(requests)
}

#[test]
fn the_textbook_reference_string_gives_its_known_faults() {
    // With three frames, FIFO has 15 faults in these 20 references, LRU 12 and the optimum 9.
    let trace = requests([7, 0, 1, 2, 0, 3, 0, 4, 2, 3, 0, 3, 2, 1, 2, 0, 1, 7, 0, 1].map(|x| (x, None)));
    assert_eq!(
        run(&trace, "fifo,lru,belady", "3,48Ki,100%").to_string(),
        "20 requests for 6 tiles (96.00 KiB); a cache that held them all would hit 70.00%

hits, %            fifo      lru   belady
3 tiles           25.00    40.00    55.00
48.00 KiB         25.00    40.00    55.00
100% (6 tiles)    70.00    70.00    70.00

modelled response, ms     fifo      lru   belady
3 tiles                  76.00    61.00    46.00
48.00 KiB                76.00    61.00    46.00
100% (6 tiles)           31.00    31.00    31.00
"
    );
}

#[test]
fn a_share_is_of_bytes_where_the_trace_has_sizes() {
    // Tile 0 is 100 bytes, though first seen without a size. Tile 2 never has one, and counts as the mean, 200.
    let trace = requests([(0, None), (1, Some(300)), (0, Some(100)), (2, None)]);
    let outcome = &run(&trace, "lru", "50%").outcomes[0];
    assert_eq!((outcome.capacity, outcome.unit), (300, Unit::Bytes));
}

#[test]
fn capacities_are_tiles_bytes_or_a_share() {
    assert_eq!("2000".parse(), Ok(Capacity::Tiles(2000)));
    assert_eq!("0.5Gi".parse(), Ok(Capacity::Bytes(1 << 29)));
    assert_eq!(" 2.5%".parse(), Ok(Capacity::Percent(2.5)));
    for bad in ["", "0", "+0", "000", "0Gi", "-1", "1.5", "4GB", "0%", "101%", "NaN%", "many"] {
        assert!(bad.parse::<Capacity>().is_err(), "{bad}");
    }
}

#[test]
fn the_chart_has_a_labelled_point_for_each_run() {
    for (capacities, points) in [("2", 2), ("1,2,1Mi", 6)] {
        let svg = run(&requests([0, 1, 0].map(|x| (x, None))), "stat,belady", capacities).svg().unwrap();
        assert_eq!(svg.matches("<circle").count(), points);
        assert!(svg.contains("\nstat\n") && svg.contains("\nbelady\n"), "{svg}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_policy_passes_the_bound(tiles in prop::collection::vec(0..24u32, 1..300), capacity in 1..12u32) {
        let trace = requests(tiles.into_iter().map(|x| (x, Some(100 + x * x * 7 % 1900))));
        for capacity in [format!("{capacity}"), format!("{capacity}k")] {
            let outcomes = run(&trace, "belady,stat,seq-len,StatClassic,fifo,lru,lfu,tail", &capacity).outcomes;
            prop_assert!(outcomes.iter().all(|outcome| outcome.hit_percent <= outcomes[0].hit_percent), "{outcomes:?}");
        }
    }
}
