//! Reads recorded traffic: `ms,z,x,y` CSV, and nginx or Apache access logs, plain or gzipped.

mod access_log;
mod csv;
mod text;

use std::{
    collections::BTreeMap,
    fmt,
    fs::File,
    io::{self, Read},
    path::Path,
};

use foldhash::HashMap;
use tilefleet_core::tile::{Coord, LayerId};

use self::{csv::Columns, text::Lines};
use crate::{Request, progress};

/// The most requests that are read or generated. A replay needs about 70 bytes for each.
pub const MAX_REQUESTS: usize = 200_000_000;

/// The requests of a file in order of time, which starts at 0, and the lines that held none.
#[derive(Debug, Default)]
pub struct Trace {
    pub requests: Vec<Request>,
    pub skipped: Skipped,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Read(#[from] io::Error),
    #[error("it is {0}; unpack it, or save it as CSV (only gzip is read as it is)")]
    Packed(&'static str),
    #[error("line {line}: the header has no column named {column}; it needs ms, z, x and y")]
    MissingColumn { line: u64, column: &'static str },
    #[error("it is empty, or has only a header")]
    Empty,
    #[error("it has no tile requests; it should be ms,z,x,y CSV or an nginx or Apache access log\n{0}")]
    NoRequests(Skipped),
    #[error("it has more than {MAX_REQUESTS} requests; --requests takes the first ones")]
    TooLong,
}

/// Why a line was left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, thiserror::Error)]
pub enum Reason {
    #[error("neither a CSV row nor an access log entry")]
    Unrecognised,
    #[error("longer than 64 KiB")]
    TooLong,
    #[error("too few columns")]
    TooFewColumns,
    #[error("{0} is not a plain number, 0 or above")]
    BadNumber(&'static str),
    #[error("the time cannot be read")]
    BadTime,
    #[error("not a GET or HEAD request")]
    OtherMethod,
    #[error("not a tile's URL")]
    NotATile,
    #[error("answered with an error or a redirect")]
    NotServed,
    #[error("no such tile at that zoom level")]
    OutsidePyramid,
}

/// For each reason, how many lines were left out and the number of the first.
#[derive(Debug, Default)]
pub struct Skipped(BTreeMap<Reason, (u64, u64)>);

impl Skipped {
    pub fn total(&self) -> u64 {
        self.0.values().map(|(count, _)| count).sum()
    }
}

impl fmt::Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "skipped {} line{}", self.total(), if self.total() == 1 { "" } else { "s" })?;
        self.0
            .iter()
            .try_for_each(|(reason, (count, first))| write!(f, "\n  {count}: {reason} (first at line {first})"))
    }
}

impl Trace {
    /// Reads a file, or standard input for `-`, and stops after `limit` requests.
    pub fn open(path: &Path, limit: Option<usize>) -> Result<Self, Error> {
        if path == Path::new("-") {
            return Self::read(io::stdin().lock(), limit);
        }
        let file = File::open(path)?;
        Self::read(progress("reading", file.metadata()?.len()).wrap_read(file), limit)
    }

    /// Reads either format, whatever its compression, encoding and line ends, and stops after `limit` requests.
    pub fn read(input: impl Read, limit: Option<usize>) -> Result<Self, Error> {
        let mut lines = Lines::new(input)?;
        let mut parser = Parser::default();
        let Self { mut requests, mut skipped } = Self::default();
        while limit.is_none_or(|limit| requests.len() < limit)
            && let Some((number, line)) = lines.next_line()?
        {
            let parsed = match line {
                Some(line) if parser.is_layout(number, &line)? => continue,
                Some(line) => parser.request(line.trim_matches([' ', '\u{feff}'])),
                None => Err(Reason::TooLong),
            };
            match parsed {
                Ok(_) if requests.len() == MAX_REQUESTS => return Err(Error::TooLong),
                Ok(request) => requests.push(request),
                Err(reason) => skipped.0.entry(reason).or_insert((0, number)).0 += 1,
            }
        }
        // Servers log a request when it ends, and people join the logs of several.
        if !requests.is_sorted_by_key(|request| request.at) {
            requests.sort_by_key(|request| request.at);
        }
        let Some(start) = requests.first().map(|request| request.at) else {
            return Err(if skipped.total() == 0 { Error::Empty } else { Error::NoRequests(skipped) });
        };
        // Keys are hashed, so layers are numbered as they appear: how a name is spelt must not move a result.
        let mut numbers = HashMap::default();
        for request in &mut requests {
            let next = LayerId(numbers.len() as u64);
            (request.at, request.layer) = (request.at - start, *numbers.entry(request.layer).or_insert(next));
        }
        Ok(Self { requests, skipped })
    }
}

#[derive(Default)]
struct Parser {
    /// Set by a header line.
    columns: Option<Columns>,
}

impl Parser {
    /// Whether the line is blank, a comment or a header, none of which counts as skipped.
    fn is_layout(&mut self, number: u64, line: &str) -> Result<bool, Error> {
        let content = line.trim_matches(|c: char| c.is_whitespace() || ",;\"\u{feff}\u{1a}".contains(c));
        if let Some(header) = Columns::from_header(line) {
            match header {
                Ok(columns) => self.columns = Some(columns),
                Err(_) if content.starts_with('#') => {}
                Err(column) => return Err(Error::MissingColumn { line: number, column }),
            }
            return Ok(true);
        }
        Ok(content.is_empty() || content.starts_with('#'))
    }

    fn request(&self, line: &str) -> Result<Request, Reason> {
        match &self.columns {
            Some(columns) => columns.request(line),
            None => access_log::request(line)
                .or_else(|| Columns::by_position(line).map(|columns| columns.request(line)))
                .unwrap_or(Err(Reason::Unrecognised)),
        }
    }
}

fn coord(z: u64, x: u64, y: u64) -> Result<Coord, Reason> {
    let coord = || Some(Coord::new(z.try_into().ok()?, x.try_into().ok()?, y.try_into().ok()?));
    coord().filter(|coord| coord.is_in_pyramid()).ok_or(Reason::OutsidePyramid)
}

fn layer_id<'a>(parts: impl IntoIterator<Item = &'a str>) -> LayerId {
    LayerId(parts.into_iter().fold(0, |seed, part| xxhash_rust::xxh3::xxh3_64_with_seed(part.as_bytes(), seed)))
}

#[cfg(test)]
mod tests;
