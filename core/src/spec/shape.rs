//! Checks a spec against its own schema.
//!
//! Serde stops at the first fault. This walk notes each one and puts a harmless value in its place,
//! so that the checks of meaning can run too and one pass tells the user everything.

use schemars::{JsonSchema, generate::SchemaSettings};
use serde_json::{Map, Value, json};

use super::{Faults, fault::printable};

pub(crate) fn conform_to<Spec: JsonSchema>(spec: &Value, faults: &mut Faults) -> Value {
    let settings = SchemaSettings::openapi3().with(|settings| settings.inline_subschemas = true);
    conform(spec, &settings.into_generator().into_root_schema_for::<Spec>().into(), "spec", faults)
}

fn conform(value: &Value, schema: &Value, path: &str, faults: &mut Faults) -> Value {
    if let Some(cause) = misfit(value, schema) {
        faults.add(path, cause);
        return stand_in(schema);
    }
    match (value, schema["properties"].as_object()) {
        (Value::Object(fields), Some(known)) => conform_fields(fields, known, schema, path, faults),
        (Value::Object(entries), None) if schema["additionalProperties"].is_object() => (entries.iter())
            .map(|(name, entry)| {
                (name, conform(entry, &schema["additionalProperties"], &format!("{path}.{}", printable(name)), faults))
            })
            .collect(),
        (Value::Array(items), _) => (items.iter().enumerate())
            .map(|(index, item)| conform(item, &schema["items"], &format!("{path}[{index}]"), faults))
            .collect(),
        _ => value.clone(),
    }
}

fn conform_fields(
    fields: &Map<String, Value>,
    known: &Map<String, Value>,
    schema: &Value,
    path: &str,
    faults: &mut Faults,
) -> Value {
    let mut conformed = Map::new();
    let mut meant = Vec::new();
    for (name, value) in fields {
        let field = format!("{path}.{}", printable(name));
        match known.get(name) {
            // The API server, too, takes a null as a field left out.
            Some(_) if value.is_null() => {}
            Some(schema) => drop(conformed.insert(name.clone(), conform(value, schema, &field, faults))),
            None => {
                let names: Vec<_> = known.keys().map(String::as_str).collect();
                meant.extend(closest(name, &names));
                faults.add(field, format!("unknown field; {}", advice(name, &names)));
            }
        }
    }
    for name in texts(&schema["required"]) {
        if !conformed.contains_key(name) {
            let field = format!("{path}.{name}");
            let cause = if meant.contains(&name) { "is required, and seems to be misspelt" } else { "is required" };
            faults.add(field, cause);
            conformed.insert(name.into(), stand_in(&known[name]));
        }
    }
    conformed.into()
}

/// Why the value itself does not fit. Its parts are not looked at.
fn misfit(value: &Value, schema: &Value) -> Option<String> {
    let (fits, wanted) = match schema["type"].as_str() {
        Some("object") => (value.is_object(), "a mapping"),
        Some("array") => (value.is_array(), "a list"),
        Some("string") => (value.is_string(), "text"),
        Some("integer") => (value.is_i64(), "a whole number"),
        Some("number") => (value.is_number(), "a number"),
        Some("boolean") => (value.is_boolean(), "true or false"),
        _ => (value.is_string() || value.is_i64(), "a quantity such as 4Gi"),
    };
    if !fits {
        let is_duration = schema["pattern"] == super::DURATION_PATTERN;
        return Some(match value {
            _ if is_duration => "must be a duration with a unit, such as 30s, 5m or 24h".into(),
            Value::Number(_) | Value::Bool(_) if wanted == "text" => "must be text; put it in quotes".into(),
            Value::String(text) if text.parse::<Value>().is_ok_and(|bare| misfit(&bare, schema).is_none()) => {
                format!("must be {wanted}; leave out the quotes")
            }
            Value::Number(number) if number.is_f64() && wanted == "a whole number" => {
                "must be a whole number, with no decimal point".into()
            }
            _ => format!("must be {wanted}"),
        });
    }
    let choices: Vec<_> = texts(&schema["enum"]).collect();
    match value {
        Value::String(text) if !choices.is_empty() && !choices.contains(&text.as_str()) => {
            Some(format!("unknown value \"{}\"; {}", printable(text), advice(text, &choices)))
        }
        Value::String(text) => out_of_range(text.chars().count() as f64, schema, ["minLength", "maxLength"])
            .map(|bound| format!("its length must be {bound}")),
        Value::Array(items) => out_of_range(items.len() as f64, schema, ["minItems", "maxItems"])
            .map(|bound| format!("its number of entries must be {bound}")),
        Value::Number(number) => {
            out_of_range(number.as_f64()?, schema, ["minimum", "maximum"]).map(|bound| format!("must be {bound}"))
        }
        _ => None,
    }
}

fn out_of_range(amount: f64, schema: &Value, [least, most]: [&str; 2]) -> Option<String> {
    match (schema[least].as_f64(), schema[most].as_f64()) {
        (Some(least), _) if amount < least => Some(format!("at least {least}")),
        (_, Some(most)) if amount > most => Some(format!("at most {most}")),
        _ => None,
    }
}

/// Any value that deserialises under the schema.
fn stand_in(schema: &Value) -> Value {
    match schema["type"].as_str() {
        _ if schema["nullable"] == true => Value::Null,
        Some("object") => {
            texts(&schema["required"]).map(|name| (name, stand_in(&schema["properties"][name]))).collect()
        }
        Some("array") => json!([]),
        Some("integer" | "number") => json!(0),
        Some("boolean") => json!(false),
        _ => texts(&schema["enum"]).next().unwrap_or_default().into(),
    }
}

fn texts(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array().into_iter().flatten().filter_map(Value::as_str)
}

fn closest<'a>(word: &str, known: &[&'a str]) -> Option<&'a str> {
    let word = printable(word).to_lowercase();
    let distances = known.iter().map(|name| (strsim::damerau_levenshtein(&word, &name.to_lowercase()), *name));
    distances.min().filter(|(distance, name)| *distance <= name.len().div_ceil(4)).map(|(_, name)| name)
}

/// What to write in place of an unknown word.
pub fn advice(word: &str, known: &[&str]) -> String {
    closest(word, known)
        .map_or_else(|| format!("known are {}", known.join(", ")), |name| format!("did you mean {name}?"))
}
