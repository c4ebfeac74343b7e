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
    #[error(
        "has the unknown placeholder {{{0}}}; known are {{z}}, {{x}}, {{y}}, {{-y}}, {{quadkey}}, {{r}}, the layer's dimensions and ${{NAME}}"
    )]
    UnknownPlaceholder(String),
    #[error("has a placeholder for the tile in its host or after a #; it belongs in the path or the query")]
    Misplaced,
    #[error("has a placeholder for a tile, which only an xyz source fills in")]
    NotATileUrl,
    #[error("has a ${{...}} whose name is not letters, digits and underscores")]
    VariableName,
    #[error("has $(NAME), which only Kubernetes expands; write ${{NAME}}")]
    Parentheses,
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
    Retina,
    Dimension(String),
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

/// What a tile's URL is made of.
#[derive(Clone, Copy)]
pub struct Address<'a> {
    pub coord: Coord,
    /// The rows of the tile's zoom level.
    pub rows: u32,
    pub is_retina: bool,
    /// Names and values. Those that have no placeholder become query parameters.
    pub dimensions: &'a [(String, String)],
}

impl Address<'_> {
    const ORIGIN: Self = Self { coord: Coord::new(0, 0, 0), rows: 1, is_retina: false, dimensions: &[] };
}

impl UrlTemplate {
    /// A URL for each tile of a layer with these dimensions.
    pub fn for_tiles(text: &str, dimensions: &[&str]) -> Result<Self, TemplateError> {
        let template = Self::parse(text)?;
        let is_declared = |name: &str| dimensions.iter().any(|declared| declared.eq_ignore_ascii_case(name));
        if let Some(name) = template.dimensions().find(|name| !is_declared(name)) {
            return Err(TemplateError::UnknownPlaceholder(shortened(name)));
        }
        let has = |part| template.0.contains(&part);
        let required = [("{z}", has(Part::Z)), ("{x}", has(Part::X)), ("{y}", has(Part::Y) || has(Part::FlippedY))];
        match required.iter().find(|(_, present)| !present) {
            Some((name, _)) if !has(Part::Quadkey) => Err(TemplateError::Missing(name)),
            _ => Ok(template),
        }
    }

    /// The one URL of a service or a file.
    pub fn fixed(text: &str) -> Result<Self, TemplateError> {
        let template = Self::parse(text)?;
        let is_fixed = template.0.iter().all(|part| matches!(part, Part::Text(_) | Part::Variable(..)));
        if is_fixed { Ok(template) } else { Err(TemplateError::NotATileUrl) }
    }

    fn parse(text: &str) -> Result<Self, TemplateError> {
        let text = text.trim();
        if text.contains("$(") {
            return Err(TemplateError::Parentheses);
        }
        if text.len() > MAX_LENGTH { Err(TemplateError::TooLong) } else { split(text).map(Self) }
    }

    /// Whether it is a URL, whatever the open variables turn out to be.
    pub fn check(&self) -> Result<(), TemplateError> {
        // "1" can stand for a host, a part of one, or a port.
        self.bind(|_| Some("1".into())).map(drop)
    }

    pub fn has_retina(&self) -> bool {
        self.0.contains(&Part::Retina)
    }

    fn dimensions(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|part| match part {
            Part::Dimension(name) => Some(name.as_str()),
            _ => None,
        })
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
    pub fn bind(&self, lookup: impl Fn(&str) -> Option<String>) -> Result<BoundUrl, TemplateError> {
        let filled = self.fill(lookup)?;
        if let Some(name) = filled.variables().next() {
            return Err(TemplateError::Unset(name.into()));
        }
        let base = Url::parse(&filled.render(Address::ORIGIN))?;
        Ok(BoundUrl { template: filled, base })
    }

    fn render(&self, address: Address<'_>) -> String {
        let Coord { z, x, y } = address.coord;
        let mut url = String::new();
        for part in &self.0 {
            // Writing to a string cannot fail.
            let _ = match part {
                Part::Text(text) => url.write_str(text),
                Part::Variable(..) => Ok(()),
                Part::Z => write!(url, "{z}"),
                Part::X => write!(url, "{x}"),
                Part::Y => write!(url, "{y}"),
                Part::FlippedY => write!(url, "{}", address.rows.saturating_sub(y).saturating_sub(1)),
                Part::Retina => url.write_str(if address.is_retina { "@2x" } else { "" }),
                Part::Dimension(wanted) => (address.dimensions.iter())
                    .filter(|(name, _)| name.eq_ignore_ascii_case(wanted))
                    .try_for_each(|(_, value)| write!(url, "{}", encoded(value))),
                Part::Quadkey => {
                    (0..z.min(32)).rev().try_for_each(|bit| write!(url, "{}", (x >> bit & 1) + 2 * (y >> bit & 1)))
                }
            };
        }
        url
    }
}

/// A template with no variable left open.
#[derive(Clone)]
pub struct BoundUrl {
    template: UrlTemplate,
    base: Url,
}

impl BoundUrl {
    pub fn of(&self, address: Address<'_>) -> String {
        let mut url = self.template.render(address);
        url.truncate(url.find('#').unwrap_or(url.len()));
        for (name, value) in address.dimensions {
            if !self.template.dimensions().any(|placeholder| placeholder.eq_ignore_ascii_case(name)) {
                url.push(if url.contains('?') { '&' } else { '?' });
                let _ = write!(url, "{name}={}", encoded(value));
            }
        }
        url
    }

    /// The URL itself if it is fixed, or else that of tile 0/0/0.
    pub fn base(&self) -> &Url {
        &self.base
    }

    /// Whether the source is on the node's own machine, as a tile server in the same pod is.
    pub fn is_loopback(&self) -> bool {
        match self.base.host() {
            Some(Host::Domain(name)) => name == "localhost",
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            None => false,
        }
    }
}

/// Text as it may stand in one segment of a path or one value of a query.
pub fn encoded(text: &str) -> impl fmt::Display {
    utf8_percent_encode(text, RESERVED)
}

/// Fills in the `${NAME}`s of a header's value that `lookup` knows. The second result names the first left open.
pub fn expand(text: &str, lookup: impl Fn(&str) -> Option<String>) -> Result<(String, Option<String>), TemplateError> {
    let (mut expanded, mut open, mut rest) = (String::new(), None, text);
    while let Some((before, after)) = rest.split_once("${") {
        let (name, after) = after.split_once('}').ok_or(TemplateError::Unbalanced)?;
        variable(name, Section::Other)?;
        expanded += before;
        if let Some(value) = lookup(name) {
            expanded += value.trim_end_matches(['\r', '\n']);
        } else {
            let _ = write!(expanded, "${{{name}}}");
            open.get_or_insert_with(|| name.into());
        }
        rest = after;
    }
    Ok((expanded + rest, open))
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
            (None, None) if (path_start..fragment_start).contains(&open) => Part::Dimension(name.into()),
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
        "r" => Some(Part::Retina),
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
        Section::Other => Ok(encoded(value).to_string()),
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
            Part::Retina => "{r}".into(),
            Part::Dimension(name) => format!("{{{name}}}"),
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
mod tests;
