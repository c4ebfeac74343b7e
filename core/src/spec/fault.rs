//! What is wrong with a manifest, field by field.

use std::fmt;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fault {
    /// The field's path, such as `spec.pools[0].cacheCapacity`.
    pub field: String,
    pub cause: String,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.field, self.cause)
    }
}

/// All the faults of a manifest. It prints one to a line.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Faults(Vec<Fault>);

impl Faults {
    const MOST: usize = 100;

    pub fn one(field: impl fmt::Display, cause: impl fmt::Display) -> Self {
        let mut faults = Self::default();
        faults.add(field, cause);
        faults
    }

    /// Notes a fault, unless that field or one around it has one: the rest would be its echoes.
    pub fn add(&mut self, field: impl fmt::Display, cause: impl fmt::Display) {
        let field = field.to_string();
        let is_echo = self.0.iter().any(|fault| {
            field.strip_prefix(&fault.field).is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
        });
        if !is_echo && self.0.len() < Self::MOST {
            self.0.push(Fault { field, cause: cause.to_string() });
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Fault> {
        self.0.iter()
    }
}

impl fmt::Display for Faults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines: Vec<_> = self.0.iter().map(Fault::to_string).collect();
        f.write_str(&lines.join("\n"))
    }
}

impl std::error::Error for Faults {}

/// A user's text as it may stand in a message: on one line, and short.
pub fn printable(text: &str) -> String {
    let start: String = text.chars().take(64).flat_map(char::escape_debug).collect();
    if text.chars().nth(64).is_some() { start + "..." } else { start }
}
