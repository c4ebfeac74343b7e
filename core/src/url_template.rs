//! A source's URL, with places for a tile's coordinates and for values from the environment.
//!
//! A URL may hold credentials, so no error and no `Debug` output here quotes it.

use std::fmt::{self, Write};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Deserialize, Serialize};
use url::{Host, Url};

use crate::{TOKEN_VARIABLE, tile::Coord};

const MAX_LENGTH: usize = 4096;
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const RESERVED_IN_PATH: &AsciiSet = &RESERVED.remove(b'/');

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TemplateError {
    #[error("must start with http:// or https://")]
    Scheme,
    #[error("is longer than {MAX_LENGTH} bytes")]
    TooLong,
    #[error("has a brace without its partner")]
    Unbalanced,
    #[error("has no {0}")]
    Missing(&'static str),
    #[error("has the unknown placeholder {{{0}}}; known are {{z}}, {{x}}, {{y}}, {{-y}}, {{quadkey}} and ${{NAME}}")]
    UnknownPlaceholder(String),
    #[error("has a placeholder for the tile in its host or after a #; it belongs in the path or the query")]
    Misplaced,
    #[error("has a ${{...}} whose name is not letters, digits and underscores")]
    VariableName,
    #[error("may not use the cluster's token")]
    Token,
    #[error("needs the environment variable {0}, which is not set")]
    Unset(String),
    #[error("takes its host from the environment variable {0}, whose value is not a host or a port")]
    NotAHost(String),
    #[error("is not a URL: {0}")]
    Malformed(#[from] url::ParseError),
}

#[derive(Clone, PartialEq, Eq)]
enum Part {
    Text(String),
    Variable(String, Section),
    Z,
    X,
    Y,
    FlippedY,
    Quadkey,
}

/// Where in the URL a variable stands, which decides how its value is escaped.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Section {
    Host,
    Path,
    Other,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct UrlTemplate(Vec<Part>);

impl UrlTemplate {
    pub fn parse(text: &str) -> Result<Self, TemplateError> {
        let text = text.trim();
        if text.len() > MAX_LENGTH {
            return Err(TemplateError::TooLong);
        }
        let template = Self(split(text)?);
        let has = |part| template.0.contains(&part);
        let required = [("{z}", has(Part::Z)), ("{x}", has(Part::X)), ("{y}", has(Part::Y) || has(Part::FlippedY))];
        match required.iter().find(|(_, present)| !present) {
            Some((name, _)) if !has(Part::Quadkey) => return Err(TemplateError::Missing(name)),
            _ => {}
        }
        // "1" can stand for a host, a part of one, or a port.
        template.bind(|_| Some("1".into()))?;
        Ok(template)
    }

    /// The names of the `${NAME}`s that are still open.
    pub fn variables(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|part| match part {
            Part::Variable(name, _) => Some(name.as_str()),
            _ => None,
        })
    }

    /// Fills in the variables that `lookup` knows and leaves the others open.
    pub fn fill(&self, lookup: impl Fn(&str) -> Option<String>) -> Result<Self, TemplateError> {
        let parts = self.0.iter().map(|part| match part {
            Part::Variable(name, section) => {
                lookup(name).map_or_else(|| Ok(part.clone()), |value| escape(name, &value, *section).map(Part::Text))
            }
            _ => Ok(part.clone()),
        });
        parts.collect::<Result<_, _>>().map(Self)
    }

    /// Fills in every variable.
    pub fn bind(&self, lookup: impl Fn(&str) -> Option<String>) -> Result<TileUrl, TemplateError> {
        let filled = self.fill(lookup)?;
        if let Some(name) = filled.variables().next() {
            return Err(TemplateError::Unset(name.into()));
        }
        let sample = Url::parse(&filled.render(Coord::new(0, 0, 0)))?;
        let is_loopback = match sample.host() {
            Some(Host::Domain(name)) => name == "localhost",
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            None => false,
        };
        Ok(TileUrl { template: filled, is_loopback })
    }

    fn render(&self, Coord { z, x, y }: Coord) -> String {
        let mut url = String::new();
        for part in &self.0 {
            // Writing to a string cannot fail.
            let _ = match part {
                Part::Text(text) => url.write_str(text),
                Part::Variable(..) => Ok(()),
                Part::Z => write!(url, "{z}"),
                Part::X => write!(url, "{x}"),
                Part::Y => write!(url, "{y}"),
                Part::FlippedY => write!(url, "{}", (1 << z) - 1 - y),
                Part::Quadkey => {
                    (0..z).rev().try_for_each(|bit| write!(url, "{}", (x >> bit & 1) + 2 * (y >> bit & 1)))
                }
            };
        }
        url
    }
}

/// A template with no variable left open.
#[derive(Clone, Debug)]
pub struct TileUrl {
    template: UrlTemplate,
    is_loopback: bool,
}

impl TileUrl {
    /// The URL of a tile, or `None` for one outside the pyramid.
    pub fn of(&self, coord: Coord) -> Option<String> {
        coord.is_in_pyramid().then(|| self.template.render(coord))
    }

    /// Whether the source is on the node's own machine, as a tile server in the same pod is.
    pub fn is_loopback(&self) -> bool {
        self.is_loopback
    }
}

fn split(text: &str) -> Result<Vec<Part>, TemplateError> {
    let (scheme, after_scheme) = text.split_once("://").ok_or(TemplateError::Scheme)?;
    if !["http", "https"].iter().any(|known| scheme.eq_ignore_ascii_case(known)) {
        return Err(TemplateError::Scheme);
    }
    let find = |ends: &[char]| scheme.len() + 3 + after_scheme.find(ends).unwrap_or(after_scheme.len());
    let (path_start, query_start, fragment_start) = (find(&['/', '?', '#']), find(&['?', '#']), find(&['#']));
    let host_start = text[..path_start].rfind('@').unwrap_or(0);

    let mut parts = Vec::new();
    let mut at = 0;
    while let Some(open) = text[at..].find(['{', '}']).map(|offset| at + offset) {
        let (name, _) = text[open..]
            .strip_prefix('{')
            .and_then(|rest| rest.split_once('}'))
            .filter(|(name, _)| !name.contains('{'))
            .ok_or(TemplateError::Unbalanced)?;
        let before = &text[at..open];
        let part = match (before.strip_suffix('$'), placeholder(name)) {
            // OpenLayers 2 and its descendants spell the tile's own placeholders `${z}`.
            (_, Some(part)) if (path_start..fragment_start).contains(&open) => part,
            (_, Some(_)) => return Err(TemplateError::Misplaced),
            (Some(_), None) if (host_start..path_start).contains(&open) => variable(name, Section::Host)?,
            (Some(_), None) if (path_start..query_start).contains(&open) => variable(name, Section::Path)?,
            (Some(_), None) => variable(name, Section::Other)?,
            (None, None) => return Err(TemplateError::UnknownPlaceholder(shortened(name))),
        };
        parts.extend([Part::Text(before.strip_suffix('$').unwrap_or(before).into()), part]);
        at = open + name.len() + 2;
    }
    parts.push(Part::Text(text[at..].into()));
    Ok(parts)
}

/// Enough to find a misspelt placeholder, and too little to give away a key pasted between braces.
fn shortened(name: &str) -> String {
    let start: String = name.chars().take(10).flat_map(char::escape_debug).collect();
    if name.chars().count() > 10 { start + "..." } else { start }
}

fn placeholder(name: &str) -> Option<Part> {
    match name.to_ascii_lowercase().as_str() {
        "z" => Some(Part::Z),
        "x" => Some(Part::X),
        "y" => Some(Part::Y),
        "-y" => Some(Part::FlippedY),
        "quadkey" => Some(Part::Quadkey),
        _ => None,
    }
}

fn variable(name: &str, section: Section) -> Result<Part, TemplateError> {
    if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
        Err(TemplateError::VariableName)
    } else if name == TOKEN_VARIABLE {
        Err(TemplateError::Token)
    } else {
        Ok(Part::Variable(name.into(), section))
    }
}

fn escape(name: &str, value: &str, section: Section) -> Result<String, TemplateError> {
    // A Secret made with `echo` or from a file ends in a line break that is no part of the key.
    let value = value.trim_end_matches(['\r', '\n']);
    let fits_a_host = |byte: u8| byte.is_ascii_alphanumeric() || b"-._:[]".contains(&byte);
    match section {
        Section::Host if !value.is_empty() && value.bytes().all(fits_a_host) => Ok(value.into()),
        Section::Host => Err(TemplateError::NotAHost(name.into())),
        Section::Path => Ok(utf8_percent_encode(value, RESERVED_IN_PATH).to_string()),
        Section::Other => Ok(utf8_percent_encode(value, RESERVED).to_string()),
    }
}

impl TryFrom<String> for UrlTemplate {
    type Error = TemplateError;

    // Not `parse`: filling in variables may have grown the text past what a user can write.
    fn try_from(text: String) -> Result<Self, TemplateError> {
        split(&text).map(Self)
    }
}

impl From<UrlTemplate> for String {
    fn from(template: UrlTemplate) -> Self {
        let texts = template.0.into_iter().map(|part| match part {
            Part::Text(text) => text,
            Part::Variable(name, _) => format!("${{{name}}}"),
            Part::Z => "{z}".into(),
            Part::X => "{x}".into(),
            Part::Y => "{y}".into(),
            Part::FlippedY => "{-y}".into(),
            Part::Quadkey => "{quadkey}".into(),
        });
        texts.collect()
    }
}

/// By text, since a filled-in variable is a part of its own only until the template is read back.
impl PartialEq for UrlTemplate {
    fn eq(&self, other: &Self) -> bool {
        String::from(self.clone()) == String::from(other.clone())
    }
}

impl fmt::Debug for UrlTemplate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("UrlTemplate(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn url(template: &str, value: &str) -> Result<String, TemplateError> {
        let bound = UrlTemplate::parse(template)?.bind(|name| (name == "V").then(|| value.into()))?;
        Ok(bound.of(Coord::new(3, 3, 5)).unwrap())
    }

    #[test]
    fn placeholders_and_variables_are_filled_in() {
        for (template, value, expected) in [
            ("http://h/{z}/{x}/{y}.png", "", "http://h/3/3/5.png"),
            (" HTTP://h/{Z}/${x}/{-y}\n", "", "HTTP://h/3/3/2"),
            ("https://h/a{quadkey}", "", "https://h/a213"),
            ("http://h/{quadkey}?k=${V}", "a+b&c=/{z}\n", "http://h/213?k=a%2Bb%26c%3D%2F%7Bz%7D"),
            ("http://h/${V}/{quadkey}", "a/b?c", "http://h/a/b%3Fc/213"),
            ("http://${V}/{quadkey}", "maps:81", "http://maps:81/213"),
            ("http://me:${V}@h/{quadkey}", "p@ss", "http://me:p%40ss@h/213"),
        ] {
            assert_eq!(url(template, value).as_deref(), Ok(expected));
        }
    }

    #[test]
    fn each_fault_has_its_cause() {
        use TemplateError::*;
        for (template, expected) in [
            ("h/{z}/{x}/{y}", Scheme),
            ("file:///{z}/{x}/{y}", Scheme),
            ("http://h/{x}/{y}", Missing("{z}")),
            ("http://h/{z}/{x}", Missing("{y}")),
            ("http://h/{z}/{x}/{y", Unbalanced),
            ("http://h/{z}/x}/{y}", Unbalanced),
            ("http://{s}.h/{z}/{x}/{y}", UnknownPlaceholder("s".into())),
            ("http://h{z}/{x}/{y}", Misplaced),
            ("http://h/#{z}/{x}/{y}", Misplaced),
            ("http://h/{quadkey}?${TILEFLEET_TOKEN}", Token),
            ("http://h/{quadkey}?${a b}", VariableName),
            ("http://h/{quadkey}?${OTHER}", Unset("OTHER".into())),
            ("http://${V}/{quadkey}", NotAHost("V".into())),
            ("http://h:port/{quadkey}", Malformed(url::ParseError::InvalidPort)),
        ] {
            assert_eq!(url(template, "evil/"), Err(expected), "{template}");
        }
    }
}
