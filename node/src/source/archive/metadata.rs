//! Makes what it can of an archive's metadata. What makes no sense is left out.

use serde_json::Value;
use tilefleet_core::{grid::Rect, spec::TileFormat};

use crate::content;

const MAX_ATTRIBUTION_CHARS: usize = 1024;
const MAX_VECTOR_LAYERS_BYTES: usize = 1 << 20;
const ENTITIES: [(&str, char); 11] = [
    ("amp", '&'),
    ("apos", '\''),
    ("copy", '©'),
    ("gt", '>'),
    ("lt", '<'),
    ("mdash", '—'),
    ("middot", '·'),
    ("nbsp", ' '),
    ("ndash", '–'),
    ("quot", '"'),
    ("reg", '®'),
];

/// A tile outweighs the `declared` format, except among images, which some archives mix.
pub(super) async fn format(
    declared: Option<TileFormat>,
    sample: Option<Vec<u8>>,
    is_brotli: bool,
) -> Option<TileFormat> {
    let Some(sample) = sample else { return declared };
    if let Ok(Some(image)) = content::inspect(sample.clone(), TileFormat::Png, is_brotli).await {
        return declared.filter(|format| format.is_raster()).or(Some(image.format));
    }
    match content::inspect(sample, TileFormat::Pbf, is_brotli).await {
        Ok(Some(_)) => Some(TileFormat::Pbf),
        // Only a vector tile is ever compressed nothing.
        Ok(None) => declared.or(Some(TileFormat::Pbf)),
        Err(_) => declared,
    }
}

/// Writers round past the edge of the world, but not by a whole degree.
pub(super) fn bounds(bounds: Rect) -> Option<Rect> {
    let snap = |value: f64, limit: f64| if value.abs() < limit + 1.0 { value.clamp(-limit, limit) } else { value };
    let Rect { west, south, east, north } = bounds;
    let bounds = Rect::from([snap(west, 180.0), snap(south, 90.0), snap(east, 180.0), snap(north, 90.0)]);
    bounds.check_degrees().ok().map(|()| bounds)
}

pub(super) fn vector_layers(metadata: &Value) -> Option<Value> {
    let layers = metadata["vector_layers"].as_array()?.iter().filter(|layer| layer["id"].is_string());
    Some(layers.cloned().collect::<Value>()).filter(|layers| layers.to_string().len() <= MAX_VECTOR_LAYERS_BYTES)
}

/// The words of a piece of HTML, on one line.
pub(super) fn plain_text(html: &str) -> Option<String> {
    let mut rest = &html[..html.floor_char_boundary(16 * MAX_ATTRIBUTION_CHARS)];
    let mut text = String::new();
    while let Some(first) = rest.chars().next() {
        let (shown, after) = tag(rest).or_else(|| entity(rest)).unwrap_or((Some(first), &rest[first.len_utf8()..]));
        text.extend(shown);
        rest = after;
    }
    let words = text.split(|c: char| c.is_whitespace() || c.is_control()).filter(|word| !word.is_empty());
    let line: String = words.collect::<Vec<_>>().join(" ").chars().take(MAX_ATTRIBUTION_CHARS).collect();
    (!line.is_empty()).then_some(line)
}

/// What a tag at the start shows, and what follows it.
fn tag(html: &str) -> Option<(Option<char>, &str)> {
    let is_name = |rest: &&str| rest.starts_with(|c: char| c.is_ascii_alphabetic() || "/!".contains(c));
    let (inside, after) = html.strip_prefix('<').filter(is_name)?.split_once('>')?;
    let name = inside.split([' ', '/']).find(|word| !word.is_empty()).unwrap_or_default();
    let is_break = ["br", "p", "div", "li"].iter().any(|known| known.eq_ignore_ascii_case(name));
    Some((is_break.then_some(' '), after))
}

fn entity(html: &str) -> Option<(Option<char>, &str)> {
    let (name, after) = html.strip_prefix('&')?.split_once(';')?;
    let shown = match name.strip_prefix('#') {
        Some(number) => {
            let (digits, radix) = number.strip_prefix(['x', 'X']).map_or((number, 10), |digits| (digits, 16));
            char::from_u32(u32::from_str_radix(digits, radix).ok()?)?
        }
        None => ENTITIES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name))?.1,
    };
    Some((Some(shown), after))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_attribution_keeps_only_its_words() {
        for (html, text) in [
            ("<a href=\"/c\" target=\"_blank\">&copy; Open</a>Map<BR/>\r\n Ann &amp; Bo", Some("© OpenMap Ann & Bo")),
            ("&#169;&#xA9; R&D; 1 < 2 > 0 &#xD800;", Some("©© R&D; 1 < 2 > 0 &#xD800;")),
            (" <img src=x>\0", None),
        ] {
            assert_eq!(plain_text(html).as_deref(), text);
        }
        assert_eq!(plain_text(&"€".repeat(99_999)).unwrap().chars().count(), MAX_ATTRIBUTION_CHARS);
    }

    #[test]
    fn bounds_just_past_the_world_are_kept_and_nonsense_is_not() {
        assert_eq!(bounds([-180.000_1, -90.0, 180.000_1, 90.0].into()), Some(Rect::WORLD));
        for nonsense in [[0.0; 4], [0.0, 50.0, 9.0, 40.0], [-2e7, -2e7, 2e7, 2e7]] {
            assert_eq!(bounds(nonsense.into()), None);
        }
    }
}
