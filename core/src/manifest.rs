//! Finds our resources in a YAML or JSON file, however it was saved.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use serde_json::Value;

use crate::{
    spec::{Faults, fault::printable},
    task,
};

pub const API_VERSION: &str = "tilefleet.dev/v1alpha1";
pub const KIND: &str = "TileCacheCluster";
/// Several times what Kubernetes takes in one object.
pub const MAX_MANIFEST_BYTES: usize = 8 << 20;

#[derive(Debug, thiserror::Error)]
pub enum ManifestError {
    #[error("is larger than {} MiB", MAX_MANIFEST_BYTES >> 20)]
    TooLarge,
    #[error("line {0} is neither UTF-8 nor UTF-16; save the file as UTF-8")]
    Encoding(usize),
    #[error("is not valid YAML: {0}")]
    Syntax(String),
    #[error("holds no document with kind: {KIND}")]
    NoCluster,
}

/// A cluster or a task as it was written, valid or not.
#[derive(Clone, Debug)]
pub struct Document(Value);

/// Reads a manifest, passing over documents of other kinds. The result is never empty.
pub fn read(bytes: &[u8]) -> Result<Vec<Document>, ManifestError> {
    if bytes.len() > MAX_MANIFEST_BYTES {
        return Err(ManifestError::TooLarge);
    }
    // Many layers may share one anchor. The limits on what aliases expand to still hold.
    let budget = serde_saphyr::budget! { enforce_alias_anchor_ratio: false };
    // No snippet: the lines around a fault may hold credentials.
    let options = serde_saphyr::options! { with_snippet: false, budget: budget };
    let text = decode(bytes)?;
    let parsed = serde_saphyr::from_str_multiple_with_options(&text, options).map_err(|error| error.to_string());
    // Lines that are indented with no-break spaces can still parse, as other keys.
    let is_suspect = parsed.is_err() || text.contains("\n\u{a0}");
    let slip = is_suspect.then(|| slip_in(&text)).flatten();
    let documents: Vec<Value> = match (parsed, slip) {
        (Ok(documents), None) => documents,
        (Err(error), Some(slip)) => return Err(ManifestError::Syntax(format!("{error}; {slip}"))),
        (Err(cause), None) | (Ok(_), Some(cause)) => return Err(ManifestError::Syntax(cause)),
    };
    let ours: Vec<_> = (documents.into_iter())
        .flat_map(|mut document| match document.get_mut("items") {
            Some(Value::Array(items)) => std::mem::take(items),
            _ => vec![document],
        })
        .filter(is_meant_as_ours)
        .map(Document)
        .collect();
    if ours.is_empty() { Err(ManifestError::NoCluster) } else { Ok(ours) }
}

/// The first of the slips that come from pasting, whose cause the parser's own words do not show.
fn slip_in(text: &str) -> Option<String> {
    let is_content = |line: &str| !line.trim().is_empty() && !line.trim_start().starts_with(['#', '%']);
    let mut lines = (1..).zip(text.lines()).filter(|(_, line)| is_content(line)).enumerate();
    lines.find_map(|(place, (number, line))| {
        let content = line.trim_start_matches([' ', '-']);
        let cause = match () {
            () if content.starts_with('\u{a0}') || line.contains(":\u{a0}") => "has a no-break space; use plain spaces",
            () if line.starts_with("```") => "is a Markdown fence; remove it",
            () if content.starts_with("//") || content.starts_with("/*") => "is a comment only if it starts with #",
            () if place == 0 && line.starts_with(char::is_alphanumeric) && !line.contains(':') => {
                "seems to be a title; put # before it"
            }
            () => return None,
        };
        Some(format!("line {number} {cause}"))
    })
}

/// Either field is enough, so that a slip in the other is reported and not passed over.
fn is_meant_as_ours(document: &Value) -> bool {
    document["kind"].as_str().is_some_and(|kind| kind.eq_ignore_ascii_case(KIND))
        || document["apiVersion"].as_str().is_some_and(|version| version.starts_with("tilefleet.dev"))
}

pub(crate) fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, ManifestError> {
    // Without a byte-order mark, a zero beside the first character gives UTF-16 away (YAML 1.2, 5.2).
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, _, ..] => (UTF_16BE, 0),
        [_, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    match encoding.decode_without_bom_handling(&bytes[mark..]) {
        (text, false) => Ok(text),
        (text, true) => {
            let before = text.split(char::REPLACEMENT_CHARACTER).next().unwrap_or_default();
            Err(ManifestError::Encoding(before.matches('\n').count() + 1))
        }
    }
}

impl Document {
    /// `metadata.name`, fit to print.
    pub fn name(&self) -> String {
        printable(self.given_name().unwrap_or_default())
    }

    pub fn is_task(&self) -> bool {
        self.0["kind"].as_str().is_some_and(|kind| kind.eq_ignore_ascii_case(task::KIND))
    }

    fn given_name(&self) -> Option<&str> {
        let metadata = &self.0["metadata"];
        metadata["name"].as_str().or(metadata["generateName"].as_str().filter(|_| self.is_task()))
    }

    pub fn spec(&self) -> &Value {
        &self.0["spec"]
    }

    /// Checks the envelope, and the name and the spec with `validate_spec`.
    pub fn validate<T>(&self, validate_spec: impl Fn(&str, &Value) -> Result<T, Faults>) -> Result<T, Faults> {
        let mut faults = Faults::default();
        for (field, wanted) in [("apiVersion", API_VERSION), ("kind", if self.is_task() { task::KIND } else { KIND })] {
            if self.0[field] != wanted {
                faults.add(field, format!("must be {wanted}"));
            }
        }
        let known = ["apiVersion", "kind", "metadata", "spec", "status"];
        for field in self.0.as_object().into_iter().flat_map(|fields| fields.keys()) {
            if !known.contains(&field.as_str()) {
                faults.add(printable(field), format!("unknown field; known are {}", known.join(", ")));
            }
        }
        let name = self.given_name();
        for (field, is_missing) in [("metadata.name", name.is_none()), ("spec", self.spec().is_null())] {
            if is_missing {
                faults.add(field, "is required");
            }
        }
        match validate_spec(name.unwrap_or_default(), self.spec()) {
            Ok(valid) if faults.is_empty() => return Ok(valid),
            Ok(_) => {}
            Err(more) => more.iter().for_each(|fault| faults.add(&fault.field, &fault.cause)),
        }
        Err(faults)
    }
}
