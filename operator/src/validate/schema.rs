//! Checks a value against the schema of one of Kubernetes' own types.
//!
//! The API server keeps these parts of the resource unchecked, and their Rust types pass over unknown
//! fields, so a misspelt one would silently do nothing.

use std::sync::LazyLock;

use k8s_openapi::api::core::v1::{EnvVarSource, PodTemplateSpec};
use serde_json::{Map, Value};
use tilefleet_core::spec::{Faults, advice, printable};

pub static POD_TEMPLATE: LazyLock<Schema> = LazyLock::new(|| Schema(schemars::schema_for!(PodTemplateSpec).into()));
pub static VALUE_FROM: LazyLock<Schema> = LazyLock::new(|| Schema(schemars::schema_for!(EnvVarSource).into()));

pub struct Schema(Value);

impl Schema {
    pub fn check(&self, value: &Value, path: &str, faults: &mut Faults) {
        self.walk(value, &self.0, path, faults);
    }

    fn walk(&self, value: &Value, schema: &Value, path: &str, faults: &mut Faults) {
        let reference = schema["$ref"].as_str().unwrap_or_default();
        let target = reference.strip_prefix('#').and_then(|pointer| self.0.pointer(pointer));
        let schema = target.unwrap_or(schema);
        let misfit = if reference.ends_with(".Quantity") { quantity_misfit(value) } else { type_misfit(value, schema) };
        match (misfit, value) {
            (Some(cause), _) => faults.add(path, cause),
            (None, Value::Object(fields)) => self.walk_fields(fields, schema, path, faults),
            (None, Value::Array(items)) => {
                for (index, item) in items.iter().enumerate() {
                    self.walk(item, &schema["items"], &format!("{path}[{index}]"), faults);
                }
            }
            (None, _) => {}
        }
    }

    fn walk_fields(&self, fields: &Map<String, Value>, schema: &Value, path: &str, faults: &mut Faults) {
        for (name, value) in fields {
            let field = format!("{path}.{}", printable(name));
            match schema["properties"].as_object() {
                Some(known) if !known.contains_key(name) => {
                    let names: Vec<_> = known.keys().map(String::as_str).collect();
                    faults.add(field, format!("unknown field; {}", advice(name, &names)));
                }
                // The API server, too, takes a null as a field left out.
                Some(_) if value.is_null() => {}
                Some(known) => self.walk(value, &known[name], &field, faults),
                None => self.walk(value, &schema["additionalProperties"], &field, faults),
            }
        }
        for name in schema["required"].as_array().into_iter().flatten().filter_map(Value::as_str) {
            // The operator adds a container, so a template needs none.
            if name != "containers" && fields.get(name).is_none_or(Value::is_null) {
                faults.add(format!("{path}.{name}"), "is required");
            }
        }
    }
}

fn type_misfit(value: &Value, schema: &Value) -> Option<&'static str> {
    let is_int32 = value.as_i64().is_some_and(|number| i32::try_from(number).is_ok());
    let (fits, cause) = match schema["type"].as_str() {
        Some("object") => (value.is_object(), "must be a mapping"),
        Some("array") => (value.is_array(), "must be a list"),
        Some("string") if value.is_number() || value.is_boolean() => (false, "must be text; put it in quotes"),
        Some("string") => (value.is_string(), "must be text"),
        Some("integer") if value.is_i64() => (is_int32 || schema["format"] != "int32", "is too large"),
        Some("integer") => (false, "must be a whole number"),
        Some("boolean") => (value.is_boolean(), "must be true or false"),
        _ if schema["x-kubernetes-int-or-string"] == true => {
            (is_int32 || value.is_string(), "must be a whole number or text")
        }
        _ => return None,
    };
    (!fits).then_some(cause)
}

fn quantity_misfit(value: &Value) -> Option<&'static str> {
    let fits = value.is_number() || value.as_str().and_then(super::amount).is_some();
    (!fits).then_some("must be a quantity such as 500m, 2 or 512Mi")
}
