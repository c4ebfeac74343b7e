//! WMS requests: reading them, and finding those that are worth caching.

mod enquiry;
mod query;
mod request;
mod sensing;
pub(crate) mod smoothing;
#[cfg(test)]
mod tests;

pub use self::{
    enquiry::Enquiry,
    query::Query,
    request::{Background, Exception, GetMap, MAX_LAYERS, requested_version},
    sensing::Sensor,
};
use crate::grid::{Crs, Rect};

/// The most pixels on a side of any image that is asked of us or of a source.
pub const MAX_IMAGE_SIDE: u32 = 4096;

/// An area drawn at a size.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct View {
    pub crs: Crs,
    pub area: Rect,
    pub width: u32,
    pub height: u32,
}

impl View {
    /// The ground under one pixel, across and down.
    pub fn pixel(&self) -> [f64; 2] {
        [self.area.width() / f64::from(self.width), self.area.height() / f64::from(self.height)]
    }

    /// The view `dx` of its widths to the east and `dy` of its heights to the south.
    #[must_use]
    pub fn shifted(self, dx: i32, dy: i32) -> Self {
        let Rect { west, south, east, north } = self.area;
        let (across, down) = (f64::from(dx) * self.area.width(), f64::from(dy) * self.area.height());
        Self { area: [west + across, south - down, east + across, north - down].into(), ..self }
    }
}
