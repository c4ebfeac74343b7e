//! Paints images of known areas onto a view.

use image::RgbaImage;
use tilefleet_core::{
    grid::Rect,
    wms::{Background, View},
};

use super::pixels;

/// Nearer than this to a pixel's centre counts as on it, so that aligned images are copied and not blurred.
const ALIGNED: f32 = 0.02;

pub(crate) struct Canvas {
    view: View,
    pub image: RgbaImage,
}

/// A canvas pixel along one axis, the two source pixels around its centre, and the second's weight.
struct Sample {
    to: usize,
    from: [usize; 2],
    weight: f32,
}

impl Canvas {
    pub fn new(view: View, background: Background) -> Self {
        let colour = match background {
            Background::AsDrawn => [0; 4],
            Background::Colour([red, green, blue]) => [red, green, blue, u8::MAX],
        };
        Self { view, image: RgbaImage::from_pixel(view.width, view.height, colour.into()) }
    }

    /// Lays `source` over each pixel whose centre is in `area`, so that adjoining tiles neither overlap nor part.
    pub fn paint(&mut self, source: &RgbaImage, area: Rect) {
        let ([across, down], ours) = (self.view.pixel(), self.view.area);
        let columns = samples([area.west - ours.west, area.east - ours.west], across, self.view.width, source.width());
        let rows = samples([ours.north - area.north, ours.north - area.south], down, self.view.height, source.height());
        let (from, to) = (pixels(source), self.image.as_chunks_mut().0);
        for row in &rows {
            let [upper, lower] = row.from.map(|y| &from[y * source.width() as usize..]);
            let line = &mut to[row.to * self.view.width as usize..];
            for Sample { to, from: [left, right], weight } in &columns {
                let above = mix(upper[*left], upper[*right], *weight);
                line[*to] = over(mix(above, mix(lower[*left], lower[*right], *weight), row.weight), line[*to]);
            }
        }
    }
}

/// `span` is where the source starts and ends, measured from the canvas's edge in ground units.
fn samples(span: [f64; 2], pixel: f64, canvas_pixels: u32, source_pixels: u32) -> Vec<Sample> {
    let [start, end] = span.map(|ground| ground / pixel);
    // The nudge keeps a centre that lies on a seam from falling to both tiles or neither by rounding.
    let first_centre_after = |edge: f64| (edge - 0.5 - 1e-4).ceil().clamp(0.0, canvas_pixels.into()) as usize;
    let last = f64::from(source_pixels.saturating_sub(1));
    let sample = |to: usize| {
        let at = ((to as f64 + 0.5 - start) / (end - start) * f64::from(source_pixels) - 0.5).clamp(0.0, last);
        Sample { to, from: [at.floor() as usize, at.ceil() as usize], weight: at.fract() as f32 }
    };
    (first_centre_after(start)..first_centre_after(end)).map(sample).collect()
}

fn mix(a: [u8; 4], b: [u8; 4], weight: f32) -> [u8; 4] {
    if weight < ALIGNED || a == b {
        a
    } else if weight > 1.0 - ALIGNED {
        b
    } else {
        blend(a, 1.0 - weight, b, weight)
    }
}

pub(super) fn over(top: [u8; 4], bottom: [u8; 4]) -> [u8; 4] {
    match (top[3], bottom[3]) {
        (u8::MAX, _) | (_, 0) => top,
        (0, _) => bottom,
        (alpha, _) => blend(top, 1.0, bottom, 1.0 - f32::from(alpha) / 255.0),
    }
}

/// Each colour counts by its share and its alpha, so that a transparent pixel's colour never shows.
fn blend(a: [u8; 4], a_share: f32, b: [u8; 4], b_share: f32) -> [u8; 4] {
    let (of_a, of_b) = (a_share * f32::from(a[3]), b_share * f32::from(b[3]));
    let channel =
        |index: usize| ((f32::from(a[index]) * of_a + f32::from(b[index]) * of_b) / (of_a + of_b)).round() as u8;
    [channel(0), channel(1), channel(2), (of_a + of_b).round() as u8]
}

#[cfg(test)]
mod tests {
    use tilefleet_core::grid::Crs;

    use super::*;

    fn canvas(width: u32, background: Background) -> Canvas {
        Canvas::new(View { crs: Crs::WEB_MERCATOR, area: [0.0, 0.0, 4.0, 1.0].into(), width, height: 1 }, background)
    }

    fn strip(colours: &[[u8; 4]]) -> RgbaImage {
        RgbaImage::from_raw(colours.len() as u32, 1, colours.concat()).unwrap()
    }

    #[test]
    fn an_enlarged_image_is_interpolated_and_transparent_colour_does_not_bleed() {
        let mut canvas = canvas(4, Background::AsDrawn);
        canvas.paint(&strip(&[[200, 0, 0, 255], [0, 255, 0, 0]]), [0.0, 0.0, 4.0, 1.0].into());
        assert_eq!(pixels(&canvas.image)[..3], [[200, 0, 0, 255], [200, 0, 0, 191], [200, 0, 0, 64]]);
    }

    #[test]
    fn a_pixel_on_a_seam_is_painted_once() {
        let mut canvas = canvas(3, Background::Colour([255; 3]));
        for west in [0.0, 2.0] {
            canvas.paint(&strip(&[[0, 0, 0, 128]]), [west, 0.0, west + 2.0, 1.0].into());
        }
        assert_eq!(pixels(&canvas.image), [[127, 127, 127, 255]; 3]);
    }
}
