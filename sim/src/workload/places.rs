//! Where people open the map.

use std::f64::consts::TAU;

use super::dice::{Dice, PowerLaw};

/// A point of the Web Mercator square, from 0 to 1 eastward and southward.
#[derive(Clone, Copy)]
pub(super) struct Point {
    pub x: f64,
    pub y: f64,
}

pub(super) struct Cities {
    popularity: PowerLaw,
}

impl Cities {
    pub fn new() -> Self {
        Self { popularity: PowerLaw::new(CITIES.len(), 0.7) }
    }

    pub fn popular(&self, dice: &mut Dice) -> Point {
        city(self.popularity.draw(dice))
    }

    /// Prefers the cities near `noon`, a position from west to east.
    pub fn popular_by_day(&self, noon: f64, dice: &mut Dice) -> Point {
        loop {
            let city = self.popular(dice);
            let daylight = f64::midpoint(1.0, (TAU * (city.x - noon)).cos());
            if dice.unit() < 0.02 + daylight.powi(4) {
                return city;
            }
        }
    }

    /// Goes through all the cities in a scattered order before it repeats one.
    pub fn on_tour(stop: u64) -> Point {
        // The stride is a prime that does not divide the number of cities.
        city((stop % CITIES.len() as u64) as usize * 23 % CITIES.len())
    }
}

fn city(rank: usize) -> Point {
    let (latitude, longitude) = CITIES[rank];
    Point { x: 0.5 + longitude / 360.0, y: 0.5 - latitude.to_radians().tan().asinh() / TAU }
}

/// Latitude and longitude, from the most visited down. The order is made up.
const CITIES: [(f64, f64); 60] = [
    (51.51, -0.13),   // London
    (40.71, -74.01),  // New York
    (35.68, 139.69),  // Tokyo
    (48.86, 2.35),    // Paris
    (-23.55, -46.63), // Sao Paulo
    (52.52, 13.40),   // Berlin
    (28.61, 77.21),   // Delhi
    (34.05, -118.24), // Los Angeles
    (31.23, 121.47),  // Shanghai
    (41.01, 28.98),   // Istanbul
    (19.43, -99.13),  // Mexico City
    (-6.21, 106.85),  // Jakarta
    (55.76, 37.62),   // Moscow
    (37.57, 126.98),  // Seoul
    (30.04, 31.24),   // Cairo
    (40.42, -3.70),   // Madrid
    (19.08, 72.88),   // Mumbai
    (41.88, -87.63),  // Chicago
    (-33.87, 151.21), // Sydney
    (6.52, 3.38),     // Lagos
    (41.90, 12.50),   // Rome
    (39.90, 116.41),  // Beijing
    (-34.60, -58.38), // Buenos Aires
    (13.76, 100.50),  // Bangkok
    (43.65, -79.38),  // Toronto
    (52.37, 4.90),    // Amsterdam
    (37.77, -122.42), // San Francisco
    (1.35, 103.82),   // Singapore
    (52.23, 21.01),   // Warsaw
    (14.60, 120.98),  // Manila
    (-26.20, 28.05),  // Johannesburg
    (22.32, 114.17),  // Hong Kong
    (-22.91, -43.17), // Rio de Janeiro
    (35.69, 51.39),   // Tehran
    (34.69, 135.50),  // Osaka
    (4.71, -74.07),   // Bogota
    (48.21, 16.37),   // Vienna
    (25.20, 55.27),   // Dubai
    (23.81, 90.41),   // Dhaka
    (-12.05, -77.04), // Lima
    (59.33, 18.07),   // Stockholm
    (-1.29, 36.82),   // Nairobi
    (24.86, 67.01),   // Karachi
    (25.76, -80.19),  // Miami
    (10.82, 106.63),  // Ho Chi Minh City
    (50.45, 30.52),   // Kyiv
    (-37.81, 144.96), // Melbourne
    (-33.45, -70.67), // Santiago
    (12.97, 77.59),   // Bengaluru
    (38.72, -9.14),   // Lisbon
    (-4.32, 15.31),   // Kinshasa
    (25.03, 121.57),  // Taipei
    (29.76, -95.37),  // Houston
    (37.98, 23.73),   // Athens
    (24.71, 46.68),   // Riyadh
    (49.28, -123.12), // Vancouver
    (33.57, -7.59),   // Casablanca
    (9.03, 38.74),    // Addis Ababa
    (-33.92, 18.42),  // Cape Town
    (-36.85, 174.76), // Auckland
];
