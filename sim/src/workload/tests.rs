use std::{cmp::Reverse, collections::HashMap};

use tilefleet_core::tile::Coord;

use super::*;

/// Tiles and their counts, the most requested first.
fn ranked(requests: impl Iterator<Item = Request>) -> Vec<(Coord, u32)> {
    let mut counts = HashMap::new();
    requests.for_each(|request| *counts.entry(request.coord).or_insert(0) += 1);
    let mut ranked: Vec<_> = counts.into_iter().collect();
    ranked.sort_by_key(|&(coord, count)| (Reverse(count), coord));
    ranked
}

#[test]
fn names_read_in_any_case() {
    for workload in Workload::ALL {
        assert_eq!(workload.to_string().to_uppercase().parse(), Ok(workload));
    }
    assert_eq!("steady".parse::<Workload>(), Err(UnknownWorkload));
}

#[test]
fn a_seed_means_the_same_trace_in_every_release() {
    let thousandth = |workload: Workload, seed| workload.requests(seed).nth(999).unwrap().coord.to_string();
    assert_eq!(
        Workload::ALL.map(|workload| thousandth(workload, 1)),
        ["10/942/616", "12/2047/1361", "4/6/4", "17/122146/18608"]
    );
    assert!(Workload::ALL.iter().all(|&workload| thousandth(workload, 1) != thousandth(workload, 2)));
}

#[test]
fn requests_come_in_order_at_the_rate_asked_for() {
    for workload in Workload::ALL {
        for rate in [50.0, 1000.0] {
            let shape = Shape { rate, max_zoom: 9, ..Shape::default() };
            let requests: Vec<_> = workload.shaped_requests(7, shape).take(50_000).collect();
            assert!(requests.is_sorted_by_key(|request| request.at), "{workload}");
            assert_eq!(requests.iter().map(|request| request.coord.z).max(), Some(9), "{workload}");
            let measured = 50_000.0 * 1000.0 / requests[49_999].at as f64;
            assert!((measured / rate - 1.0).abs() < 0.1, "{workload}: {measured} a second, not {rate}");
        }
    }
}

#[test]
fn any_shape_gives_tiles_that_exist() {
    for workload in Workload::ALL {
        for (rate, max_zoom, zipf_exponent, zipf_tiles) in
            [(0.0, 0, f64::NAN, 0), (f64::NAN, 1, -1.0, u32::MAX), (100.0, 255, f64::INFINITY, 10)]
        {
            let shape = Shape { rate, max_zoom, crowd_stay: Duration::ZERO, zipf_exponent, zipf_tiles };
            for request in workload.shaped_requests(3, shape).take(3000) {
                assert!(request.coord.is_in_pyramid() && request.coord.z <= max_zoom, "{workload}: {request:?}");
            }
        }
    }
}

#[test]
fn hot_tiles_move_only_when_shifting() {
    // How much of their traffic the first half minute's hottest city tiles have a minute later.
    let kept = |workload: Workload| {
        let during = |seconds: std::ops::Range<u64>| {
            let requests = workload.requests(5).take_while(|request| request.at / 1000 < seconds.end);
            ranked(requests.filter(|request| request.at / 1000 >= seconds.start && request.coord.z >= 10))
        };
        let (early, late) = (during(0..30), during(90..120));
        let hottest: HashMap<_, _> = early.into_iter().take(100).collect();
        let later: u32 = late.iter().filter(|(coord, _)| hottest.contains_key(coord)).map(|(_, count)| count).sum();
        f64::from(later) / f64::from(hottest.values().sum::<u32>())
    };
    let (roaming, shifting) = (kept(Workload::Roaming), kept(Workload::Shifting));
    assert!(roaming > 0.5 && shifting < 0.1, "{roaming} and {shifting}");
}

#[test]
fn the_scraper_adds_a_fifth_of_tiles_that_nobody_wants_again() {
    let asked_once = |workload: Workload| {
        let tiles = ranked(workload.requests(5).take(50_000));
        tiles.iter().filter(|(_, count)| *count == 1).count() as f64 / 50_000.0
    };
    let added = asked_once(Workload::Scraped) - 0.8 * asked_once(Workload::Roaming);
    assert!((0.15..0.25).contains(&added), "{added}");
}

#[test]
fn zipf_follows_its_exponent_over_its_tiles() {
    for zipf_exponent in [0.6, 0.95] {
        let shape = Shape { zipf_exponent, zipf_tiles: 256, max_zoom: 4, ..Shape::default() };
        let tiles = ranked(Workload::Zipf.shaped_requests(9, shape).take(100_000));
        assert_eq!(tiles.len(), 256);
        let measured = (f64::from(tiles[0].1) / f64::from(tiles[9].1)).log10();
        assert!((measured - zipf_exponent).abs() < 0.05, "{measured}, not {zipf_exponent}");
    }
}
