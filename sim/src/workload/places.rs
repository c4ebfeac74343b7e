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
    let (_, latitude, longitude) = CITIES[rank];
    Point { x: 0.5 + longitude / 360.0, y: 0.5 - latitude.to_radians().tan().asinh() / TAU }
}

/// Name, latitude and longitude, from the most visited down. The order is made up.
pub const CITIES: [(&str, f64, f64); 60] = [
    ("London", 51.51, -0.13),
    ("New York", 40.71, -74.01),
    ("Tokyo", 35.68, 139.69),
    ("Paris", 48.86, 2.35),
    ("São Paulo", -23.55, -46.63),
    ("Berlin", 52.52, 13.40),
    ("Delhi", 28.61, 77.21),
    ("Los Angeles", 34.05, -118.24),
    ("Shanghai", 31.23, 121.47),
    ("Istanbul", 41.01, 28.98),
    ("Mexico City", 19.43, -99.13),
    ("Jakarta", -6.21, 106.85),
    ("Moscow", 55.76, 37.62),
    ("Seoul", 37.57, 126.98),
    ("Cairo", 30.04, 31.24),
    ("Madrid", 40.42, -3.70),
    ("Mumbai", 19.08, 72.88),
    ("Chicago", 41.88, -87.63),
    ("Sydney", -33.87, 151.21),
    ("Lagos", 6.52, 3.38),
    ("Rome", 41.90, 12.50),
    ("Beijing", 39.90, 116.41),
    ("Buenos Aires", -34.60, -58.38),
    ("Bangkok", 13.76, 100.50),
    ("Toronto", 43.65, -79.38),
    ("Amsterdam", 52.37, 4.90),
    ("San Francisco", 37.77, -122.42),
    ("Singapore", 1.35, 103.82),
    ("Warsaw", 52.23, 21.01),
    ("Manila", 14.60, 120.98),
    ("Johannesburg", -26.20, 28.05),
    ("Hong Kong", 22.32, 114.17),
    ("Rio de Janeiro", -22.91, -43.17),
    ("Tehran", 35.69, 51.39),
    ("Osaka", 34.69, 135.50),
    ("Bogotá", 4.71, -74.07),
    ("Vienna", 48.21, 16.37),
    ("Dubai", 25.20, 55.27),
    ("Dhaka", 23.81, 90.41),
    ("Lima", -12.05, -77.04),
    ("Stockholm", 59.33, 18.07),
    ("Nairobi", -1.29, 36.82),
    ("Karachi", 24.86, 67.01),
    ("Miami", 25.76, -80.19),
    ("Ho Chi Minh City", 10.82, 106.63),
    ("Kyiv", 50.45, 30.52),
    ("Melbourne", -37.81, 144.96),
    ("Santiago", -33.45, -70.67),
    ("Bengaluru", 12.97, 77.59),
    ("Lisbon", 38.72, -9.14),
    ("Kinshasa", -4.32, 15.31),
    ("Taipei", 25.03, 121.57),
    ("Houston", 29.76, -95.37),
    ("Athens", 37.98, 23.73),
    ("Riyadh", 24.71, 46.68),
    ("Vancouver", 49.28, -123.12),
    ("Casablanca", 33.57, -7.59),
    ("Addis Ababa", 9.03, 38.74),
    ("Cape Town", -33.92, 18.42),
    ("Auckland", -36.85, 174.76),
];
