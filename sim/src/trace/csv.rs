//! Rows of `ms,z,x,y`, with optional `bytes` and `layer` columns.

use tilefleet_core::tile::LayerId;

use super::{Reason, coord, layer_id};
use crate::Request;

const NAMES: [&str; 6] = ["ms", "z", "x", "y", "bytes", "layer"];
const REQUIRED: usize = 4;
const SEPARATORS: [char; 5] = [',', ';', '\t', '|', ' '];

pub(super) struct Columns {
    separator: char,
    /// Where each of `NAMES` stands in a row.
    positions: [Option<usize>; NAMES.len()],
}

impl Columns {
    /// `None` if the line is not a header. The error is the name of a column that it lacks.
    pub fn from_header(line: &str) -> Option<Result<Self, &'static str>> {
        // Nearly every line is a row or a log entry, and leaves here.
        if line.starts_with(|c: char| c.is_ascii_digit()) {
            return None;
        }
        let line = line.trim_matches([' ', '#', '\u{feff}']);
        SEPARATORS.into_iter().find_map(|separator| {
            let positions =
                NAMES.map(|name| fields(line, separator).position(|field| field.eq_ignore_ascii_case(name)));
            let mut missing = (0..REQUIRED).filter(|&column| positions[column].is_none());
            match (missing.next(), missing.next()) {
                (None, _) => Some(Ok(Self { separator, positions })),
                // Words between spaces are more likely a title.
                (Some(column), None) if separator != ' ' => Some(Err(NAMES[column])),
                _ => None,
            }
        })
    }

    /// The columns of a row that has no header above it. `None` if the line is not such a row.
    pub fn by_position(line: &str) -> Option<Self> {
        let is_row = |&separator: &char| {
            fields(line, separator).nth(REQUIRED - 1).is_some()
                && fields(line, separator).next().is_some_and(|ms| ms.parse::<f64>().is_ok())
        };
        let separator = SEPARATORS.into_iter().find(is_row)?;
        Some(Self { separator, positions: [Some(0), Some(1), Some(2), Some(3), Some(4), None] })
    }

    pub fn request(&self, line: &str) -> Result<Request, Reason> {
        let mut values = [None; NAMES.len()];
        for (position, field) in fields(line, self.separator).enumerate() {
            if let Some(column) = self.positions.iter().position(|&wanted| wanted == Some(position)) {
                values[column] = Some(field);
            }
        }
        let [Some(ms), Some(z), Some(x), Some(y), bytes, layer] = values else {
            return Err(Reason::TooFewColumns);
        };
        let whole = |name, text| {
            self.number(text)
                .filter(|number| number.fract() == 0.0)
                .map(|number| number as u64)
                .ok_or(Reason::BadNumber(name))
        };
        let is_known =
            |text: &&str| !["", "-", "na", "n/a", "nan", "null"].iter().any(|none| text.eq_ignore_ascii_case(none));
        Ok(Request {
            at: self.number(ms).ok_or(Reason::BadNumber("ms"))? as u64,
            coord: coord(whole("z", z)?, whole("x", x)?, whole("y", y)?)?,
            bytes: bytes
                .filter(is_known)
                .map(|text| whole("bytes", text))
                .transpose()?
                .map(|bytes| bytes.try_into().unwrap_or(u32::MAX)),
            layer: layer.map_or(LayerId::default(), |name| layer_id([name])),
        })
    }

    fn number(&self, text: &str) -> Option<f64> {
        // Where a spreadsheet writes semicolons, 1.000 may mean a thousand.
        if self.separator == ';'
            && text.split_once('.').is_some_and(|(whole, rest)| whole.len() <= 3 && rest.len() == 3)
        {
            return None;
        }
        text.parse().ok().filter(|number| (0.0..2f64.powi(53)).contains(number))
    }
}

/// The fields of a line without their quotes and padding. A separator between quotes is text.
fn fields(line: &str, separator: char) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    line.split(move |c| {
        is_quoted ^= c == '"';
        c == separator && !is_quoted
    })
    .filter(move |field| separator != ' ' || !field.is_empty())
    .map(|field| field.trim_matches(|c: char| c == '"' || c.is_whitespace()))
}
