//! People who pan and zoom, and the scraper among them.

use std::{cmp::Reverse, collections::BinaryHeap};

use tilefleet_core::{Millis, tile::Coord};

use super::{
    Shape, Workload,
    dice::Dice,
    places::{Cities, Point},
};
use crate::Request;

/// Columns and rows of tiles on a screen: phones, a map in a page, laptops.
const SCREENS: [(u8, u8); 5] = [(2, 3), (2, 4), (3, 2), (4, 3), (6, 3)];
const MOST_VIEWS: usize = 12;
const LONGEST_PAUSE_SECONDS: f64 = 15.0;
/// Visits begin this long before time 0, so that the trace starts at its full rate.
const LEAD_IN_SECONDS: f64 = 30.0;
const CROWD_SHARE: f64 = 0.25;
const CROWDS_IN_A_DAY: f64 = 12.0;
const SCRAPER_SHARE: f64 = 0.2;
/// The side of the square that the scraper sweeps, in tiles.
const SWEEP_SIDE: u32 = 96;

pub(super) struct Roaming {
    dice: Dice,
    shape: Shape,
    cities: Cities,
    /// Where the crowd's tour starts, if there is a crowd.
    first_stop: Option<u64>,
    scraper: Option<Scraper>,
    /// When the next person opens the map, in seconds.
    next_visit: f64,
    /// What those who came before will still ask for. Visits are short, so the rate bounds its size.
    pending: BinaryHeap<Reverse<(Millis, Coord)>>,
}

#[derive(Clone, Copy)]
struct View {
    centre: Point,
    zoom: u8,
}

impl View {
    fn tiles_across(self) -> f64 {
        f64::from(1u32 << self.zoom)
    }

    fn moved(self, tiles: f64, heading: f64) -> Self {
        let step = tiles / self.tiles_across();
        let x = (self.centre.x + step * heading.cos()).rem_euclid(1.0);
        let y = (self.centre.y + step * heading.sin()).clamp(0.0, 1.0);
        Self { centre: Point { x, y }, ..self }
    }

    /// The map wraps around from east to west, and ends at the poles.
    fn tiles(self, (columns, rows): (u8, u8)) -> impl Iterator<Item = Coord> {
        let side = 1i64 << self.zoom;
        let span = move |centre: f64, count: u8| {
            let first = (centre * self.tiles_across() - f64::from(count) / 2.0).round() as i64;
            first..first + i64::from(count)
        };
        span(self.centre.y, rows).filter(move |y| (0..side).contains(y)).flat_map(move |y| {
            span(self.centre.x, columns).map(move |x| Coord::new(self.zoom, x.rem_euclid(side) as u32, y as u32))
        })
    }
}

#[derive(Clone, Copy)]
struct Scraper {
    next_request: f64,
    corner: Point,
    swept: u32,
}

impl Roaming {
    pub fn new(workload: Workload, seed: u64, shape: Shape) -> Self {
        let mut dice = Dice::new(seed);
        let scraper = Scraper { next_request: 0.0, corner: Point { x: 0.0, y: 0.0 }, swept: 0 };
        Self {
            first_stop: (workload == Workload::Shifting).then(|| dice.bits() >> 32),
            scraper: (workload == Workload::Scraped).then_some(scraper),
            dice,
            shape,
            cities: Cities::new(),
            next_visit: -LEAD_IN_SECONDS,
            pending: BinaryHeap::new(),
        }
    }

    fn ask(&mut self, seconds: f64, coord: Coord) {
        if seconds >= 0.0 {
            self.pending.push(Reverse(((seconds * 1000.0) as Millis, coord)));
        }
    }

    fn opening_view(&mut self) -> View {
        let (dice, deepest) = (&mut self.dice, f64::from(self.shape.max_zoom));
        let stays = self.next_visit.max(0.0) / self.shape.crowd_stay.as_secs_f64();
        let centre = match self.first_stop {
            Some(first) if dice.unit() < CROWD_SHARE => {
                let centre = Cities::on_tour(first.wrapping_add(stays as u64));
                return View { centre, zoom: (deepest * 0.85).round() as u8 };
            }
            Some(_) => self.cities.popular_by_day(0.5 - stays / CROWDS_IN_A_DAY, dice),
            None => self.cities.popular(dice),
        };
        // Most open at the scale of a town's districts, and some on a continent.
        let usual = if dice.unit() < 0.2 { 0.25 } else { 0.75 };
        let zoom = (deepest * (usual + 0.12 * dice.normal())).round().clamp(0.0, deepest) as u8;
        View { centre, zoom }.moved(dice.log_normal(2.0, 1.1), dice.angle())
    }

    fn visit(&mut self) {
        let mut view = self.opening_view();
        let screen = SCREENS[self.dice.below(SCREENS.len())];
        let (mut now, mut heading) = (self.next_visit, self.dice.angle());
        let mut in_browser_cache = Vec::new();
        for _ in 0..=self.dice.below(MOST_VIEWS) {
            for coord in view.tiles(screen) {
                if !in_browser_cache.contains(&coord) {
                    in_browser_cache.push(coord);
                    let jitter = self.dice.unit() * 0.1;
                    self.ask(now + jitter, coord);
                }
            }
            now += self.dice.log_normal(1.7, 0.7).min(LONGEST_PAUSE_SECONDS);
            heading += 0.6 * self.dice.normal();
            view = match self.dice.unit() {
                ..0.25 if view.zoom < self.shape.max_zoom => {
                    View { zoom: view.zoom + 1, ..view.moved(self.dice.unit(), self.dice.angle()) }
                }
                0.8.. if view.zoom > 0 => View { zoom: view.zoom - 1, ..view },
                _ => view.moved(0.5 + self.dice.unit(), heading),
            };
        }
        let share = if self.scraper.is_some() { 1.0 - SCRAPER_SHARE } else { 1.0 };
        self.next_visit += self.dice.exponential() * in_browser_cache.len() as f64 / (self.shape.rate * share);
    }

    fn scrape_until_next_visit(&mut self) {
        let Some(mut scraper) = self.scraper else { return };
        let zoom = self.shape.max_zoom;
        let side = 1u32 << zoom;
        while scraper.next_request <= self.next_visit {
            if scraper.swept == 0 {
                let city = View { centre: self.cities.popular(&mut self.dice), zoom };
                scraper.corner = city.moved(f64::from(4 * SWEEP_SIDE) * self.dice.unit(), self.dice.angle()).centre;
            }
            let along = |corner: f64, offset: u32| ((corner * f64::from(side)) as u32 + offset) % side;
            let (column, row) = (scraper.swept % SWEEP_SIDE, scraper.swept / SWEEP_SIDE);
            let coord = Coord::new(zoom, along(scraper.corner.x, column), along(scraper.corner.y, row));
            self.ask(scraper.next_request, coord);
            scraper.swept = (scraper.swept + 1) % SWEEP_SIDE.pow(2);
            scraper.next_request += 1.0 / (self.shape.rate * SCRAPER_SHARE);
        }
        self.scraper = Some(scraper);
    }
}

impl Iterator for Roaming {
    type Item = Request;

    fn next(&mut self) -> Option<Request> {
        // A request may go once nobody who is yet to come can ask before it.
        while self.pending.peek().is_none_or(|Reverse((at, _))| *at as f64 >= self.next_visit * 1000.0) {
            self.visit();
            self.scrape_until_next_visit();
        }
        self.pending.pop().map(|Reverse((at, coord))| Request::new(at, coord))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pending_requests_do_not_pile_up() {
        let mut roaming = Roaming::new(Workload::Scraped, 1, Shape { rate: 100.0, ..Shape::default() });
        for _ in 0..100_000 {
            roaming.next();
            assert!(roaming.pending.len() < 3000);
        }
    }
}
