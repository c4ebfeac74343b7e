//! Reads a list of tiles, as osm2pgsql and imposm write it or as a spreadsheet saves it.

use crate::{
    manifest,
    spec::printable,
    tile::{Coord, MAX_ZOOM},
    tile_set::{TileSet, cell_of},
};

/// Some 15 million lines.
pub const MAX_LIST_BYTES: usize = 256 << 20;
/// A title and a header may take this many lines.
const MAX_PREAMBLE_LINES: usize = 8;
/// With or without `tile` before them.
const AXES: [&[&str]; 3] = [&["z", "zoom", "level", "zoomlevel", "matrix"], &["x", "col", "column"], &["y", "row"]];

/// The error is worded to follow the file's name.
pub fn read_tile_list(bytes: &[u8]) -> Result<TileSet, String> {
    if bytes.len() > MAX_LIST_BYTES {
        return Err(format!("is larger than {} MiB; split it", MAX_LIST_BYTES >> 20));
    }
    if bytes.starts_with(&[0x1f, 0x8b]) {
        return Err("is compressed; unpack it first".into());
    }
    let text = manifest::decode(bytes).map_err(|error| error.to_string())?;
    let lines = text.lines().flat_map(|line| line.split('\r'));
    let (mut cells, mut order, mut titles) = (Vec::new(), None, Vec::new());
    let fault =
        |(number, line): (usize, &str), cause: &str| format!("line {number}, \"{}\", {cause}", printable(line.trim()));
    for numbered @ (_, line) in (1..).zip(lines) {
        let is_preamble = cells.is_empty() && order.is_none();
        match fields(line).next() {
            None => {}
            Some(first) if first.starts_with('#') => {}
            Some(first) if is_preamble && titles.len() < MAX_PREAMBLE_LINES && is_words(first, line) => {
                order = columns(line).map_err(|cause| fault(numbered, cause))?;
                titles.push(numbered);
            }
            Some(_) => match titles.last().filter(|(_, title)| is_preamble && heads(title, line)) {
                Some(header) => return Err(fault(*header, "is a header that does not name z, x and y")),
                None => {
                    cells
                        .push(cell_of(tile(line, order.unwrap_or([0, 1, 2])).map_err(|cause| fault(numbered, cause))?));
                }
            },
        }
    }
    match titles.first() {
        // With no tile and no header, this is some other file.
        Some(title) if cells.is_empty() && order.is_none() => Err(fault(*title, NOT_A_TILE)),
        _ => Ok(TileSet::from_cells(cells)),
    }
}

const NOT_A_TILE: &str = "is not z/x/y in whole numbers";

fn fields(line: &str) -> impl Iterator<Item = &str> {
    // A byte-order mark stands in the middle of files that were joined.
    let is_separator = |c: char| matches!(c, '/' | ',' | ';' | '|' | '"' | '\'' | '\u{feff}') || c.is_whitespace();
    line.split(is_separator).filter(|field| !field.is_empty())
}

/// A line that might hold a tile is never passed over as a title, or a purge would miss that tile.
fn is_words(first: &str, line: &str) -> bool {
    let is_number: Vec<_> =
        fields(line).take(64).map(|field| field.starts_with(|c: char| c.is_ascii_digit())).collect();
    let ends_in_a_pair = is_number.ends_with(&[true, true]) && !line.contains(':');
    first.starts_with(char::is_alphabetic) && !ends_in_a_pair && !is_number.windows(3).any(|three| three == [true; 3])
}

/// Whether a line has three columns just as the row below it, so that it may give them another order.
fn heads(title: &str, row: &str) -> bool {
    let separator = row.trim().chars().find(|c| !c.is_ascii_digit() && !matches!(c, '"' | '\'' | '\u{feff}'));
    separator.is_some_and(|separator| title.split(separator).filter(|name| !name.trim().is_empty()).count() == 3)
}

/// The places of z, x and y, if the line is a header.
fn columns(line: &str) -> Result<Option<[usize; 3]>, &'static str> {
    let names: Vec<_> = fields(line).take(4).map(str::to_lowercase).collect();
    if names.iter().any(|name| name == "tile_row") {
        return Err("names MBTiles rows, which count from the south; give z, x and y");
    }
    let is_of = |axis: &[&str], name: &str| axis.contains(&name.replace(['_', '-'], "").trim_start_matches("tile"));
    match (AXES.map(|axis| names.iter().position(|name| is_of(axis, name))), names.len()) {
        ([Some(z), Some(x), Some(y)], 3) => Ok(Some([z, x, y])),
        _ => Ok(None),
    }
}

fn tile(line: &str, order: [usize; 3]) -> Result<Coord, &'static str> {
    let mut numbers = fields(line).map(|field| field.parse::<u32>().ok());
    let found = [numbers.next(), numbers.next(), numbers.next()].map(Option::flatten);
    let ([Some(z), Some(x), Some(y)], None) = (order.map(|place| found[place]), numbers.next()) else {
        return Err(NOT_A_TILE);
    };
    let z = u8::try_from(z).ok().filter(|z| *z <= MAX_ZOOM).ok_or("has a zoom level above 30")?;
    Some(Coord::new(z, x, y)).filter(|coord| coord.is_in_pyramid()).ok_or("has an x or a y beyond its zoom level")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_reads_alike_however_it_was_saved() {
        let clean = read_tile_list(b"10/528/356\n14/8450/5700\n").unwrap();
        assert_eq!(clean.len(), 2);
        for text in [
            "\u{feff}10/528/356\r\n\r\n\u{feff} 14/8450/5700 \r\n10/528/356",
            "10/528/356\r14/8450/5700\r",
            "Expired tiles 2026-12-21;;\n;;\nZ;X;Y\n10;528;356\n14;8450;5700\n",
            "sep=,\n\"x\",\"y\",\"Zoom\"\n\"528\",\"356\",\"10\"\n8450,5700,14,\n",
            "TileMatrix,TileRow,TileCol\n10,356,528\n14,5700,8450\n",
            "# from imposm\n10\t528\t356\n14 8450 5700\n",
        ] {
            let wide = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
            for bytes in [text.into(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
                assert_eq!(read_tile_list(&bytes).as_ref(), Ok(&clean), "{text:?}");
            }
        }
        assert!(["", "\n\n", "z,x,y\n"].iter().all(|text| read_tile_list(text.as_bytes()).unwrap().is_empty()));
    }

    #[test]
    fn a_line_that_is_no_tile_is_named() {
        for (text, expected) in [
            ("1/0/0\n\n1/0", "line 3, \"1/0\", is not z/x/y"),
            ("1/0/0\nTotal\n", "line 2, \"Total\", is not z/x/y"),
            ("tiles/10/5/6.png\n1/0/0", "line 1, \"tiles/10/5/6.png\", is not z/x/y"),
            ("n/a,0,0\n1,0,0", "line 1, \"n/a,0,0\", is not z/x/y"),
            ("z,x,y\nnone,,\n1,0,0", "line 2"),
            ("Stufe;Zeile;Spalte\n1;0;0", "line 1, \"Stufe;Zeile;Spalte\", is a header that does not name"),
            ("1/0/0/7", "is not z/x/y"),
            ("1/-1/0", "is not z/x/y"),
            ("10/05/2006", "has an x or a y beyond its zoom level"),
            ("528/356/10", "has a zoom level above 30"),
            ("apiVersion: v1", "line 1"),
            ("zoom_level,tile_column,tile_row\n1,0,0", "count from the south"),
            ("x,y,scale\n1,0,0", "does not name z, x and y"),
        ] {
            let error = read_tile_list(text.as_bytes()).unwrap_err();
            assert!(error.contains(expected), "{text:?}: {error}");
        }
    }
}
