//! Hit ratio against cache size, as SVG.

use plotters::prelude::*;

use super::{Contender, Outcome, Report, Unit};

/// Told apart with the common kinds of colour blindness. The last is the bound's.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(86, 180, 233),
    RGBColor(136, 34, 85),
    RGBColor(0, 158, 115),
    RGBColor(230, 159, 0),
    RGBColor(204, 121, 167),
    RGBColor(110, 110, 110),
];

impl Report {
    /// One line for each policy. Where capacities mix tiles and bytes, a tile counts as the mean size.
    pub fn svg(&self) -> Result<String, DrawingAreaErrorKind<std::io::Error>> {
        let in_bytes = self.outcomes.iter().any(|outcome| outcome.unit == Unit::Bytes);
        let unit = if in_bytes { Unit::Bytes } else { Unit::Tiles };
        let size = |outcome: &Outcome| {
            outcome.capacity as f64 * if outcome.unit == unit { 1.0 } else { self.bytes as f64 / self.tiles as f64 }
        };
        let mut sizes: Vec<_> = self.outcomes.iter().take(self.sizes).map(|outcome| size(outcome).log2()).collect();
        sizes.sort_by(f64::total_cmp);
        let (least, most) = (sizes.first().copied().unwrap_or(0.0), sizes.last().copied().unwrap_or(0.0));
        let margin = ((most - least) / 25.0).max(0.05);
        // The axis is marked at the sizes that were run, as far as their labels fit.
        sizes.dedup_by(|next, kept| *next - *kept <= (most - least) / 11.0);
        let top = self.outcomes.iter().map(|outcome| outcome.hit_percent).fold(1.0, f64::max);

        let mut svg = String::new();
        {
            let area = SVGBackend::with_string(&mut svg, (880, 520)).into_drawing_area();
            area.fill(&WHITE)?;
            let mut chart = ChartBuilder::on(&area)
                .caption(format!("Hit ratio over {} requests", self.requests), ("sans-serif", 22))
                .margin(20)
                .x_label_area_size(50)
                .y_label_area_size(55)
                .build_cartesian_2d(
                    Marked { range: least - margin..most + margin, marks: sizes },
                    0.0..(top / 10.0).ceil() * 10.0,
                )?;
            chart
                .configure_mesh()
                .max_light_lines(0)
                .bold_line_style(BLACK.mix(0.1))
                .label_style(("sans-serif", 15))
                .x_desc("cache size (logarithmic)")
                .y_desc("hits, %")
                .x_label_formatter(&|size| unit.of(size.exp2().round() as u64).to_string())
                .y_label_formatter(&|percent| format!("{percent:.0}"))
                .draw()?;
            for series in self.series() {
                let policy = series[0].policy;
                let colour = COLOURS[Contender::all().position(|other| other == policy).unwrap_or(0) % COLOURS.len()];
                let mut points: Vec<_> =
                    series.iter().map(|outcome| (size(outcome).log2(), outcome.hit_percent)).collect();
                points.sort_by(|a, b| a.0.total_cmp(&b.0));
                chart
                    .draw_series(LineSeries::new(points, colour.filled().stroke_width(2)).point_size(3))?
                    .label(policy.name())
                    .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], colour.stroke_width(3)));
            }
            chart
                .configure_series_labels()
                .position(SeriesLabelPosition::LowerRight)
                .label_font(("sans-serif", 15))
                .background_style(WHITE.mix(0.85))
                .draw()?;
            area.present()?;
        }
        Ok(svg)
    }
}

/// A linear axis with marks of our choosing. The library's own (`with_key_points`) cannot label floats.
struct Marked {
    range: std::ops::Range<f64>,
    marks: Vec<f64>,
}

impl Ranged for Marked {
    type FormatOption = plotters::coord::ranged1d::DefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, pixels: (i32, i32)) -> i32 {
        plotters::coord::types::RangedCoordf64::from(self.range()).map(value, pixels)
    }

    fn key_points<Hint: plotters::coord::ranged1d::KeyPointHint>(&self, _: Hint) -> Vec<f64> {
        self.marks.clone()
    }

    fn range(&self) -> std::ops::Range<f64> {
        self.range.clone()
    }
}
