//! Validates a whole spec: what `tilefleet_core` checks, and the parts that are Kubernetes' own types.

mod schema;
mod template;
#[cfg(test)]
mod tests;

use serde_json::Value;
use tilefleet_core::spec::{Cluster, Faults, parse_bytes};

use crate::layout::{self, POD_IP_VARIABLE, POD_NAME_VARIABLE};

/// Validates a resource's name and `spec`, and names all its faults at once.
pub fn validate(name: &str, spec: &Value) -> Result<Cluster, Faults> {
    let cluster = Cluster::validate(name, spec);
    let mut faults = cluster.as_ref().err().cloned().unwrap_or_default();
    for (path, variable) in entries(spec, "spec", "env") {
        if [POD_NAME_VARIABLE, POD_IP_VARIABLE].iter().any(|ours| variable["name"] == *ours) {
            faults.add(format!("{path}.name"), "the operator sets this variable itself");
        }
        let (path, source) = (format!("{path}.valueFrom"), &variable["valueFrom"]);
        if let Some(fields) = source.as_object() {
            schema::VALUE_FROM.check(source, &path, &mut faults);
            if source["secretKeyRef"]["name"] == layout::secret(name) {
                faults
                    .add(format!("{path}.secretKeyRef.name"), "holds the cluster's token, which no source may be sent");
            }
            if fields.values().filter(|field| !field.is_null()).count() != 1 {
                faults.add(path, "must hold exactly one source, such as secretKeyRef");
            }
        }
    }
    for (path, pool) in entries(spec, "spec", "pools") {
        let (path, template) = (format!("{path}.podTemplate"), &pool["podTemplate"]);
        if template.is_object() {
            schema::POD_TEMPLATE.check(template, &path, &mut faults);
            template::check(pool, &path, &mut faults);
        }
    }
    if faults.is_empty() { cluster } else { Err(faults) }
}

/// The entries of the list `parent[field]`, each with its path. Anything but a list has none.
fn entries<'a>(parent: &'a Value, path: &str, field: &str) -> impl Iterator<Item = (String, &'a Value)> + use<'a> {
    let path = format!("{path}.{field}");
    (parent[field].as_array().into_iter().flatten().enumerate())
        .map(move |(index, entry)| (format!("{path}[{index}]"), entry))
}

/// The size of a Kubernetes quantity, to the nearest whole unit.
pub(crate) fn amount(text: &str) -> Option<u64> {
    let fraction = [('m', 1e3), ('u', 1e6), ('n', 1e9)].into_iter().find_map(|(suffix, parts)| {
        let number = text.strip_suffix(suffix).filter(|number| !number.contains(char::is_alphabetic))?;
        Some((parse_bytes(number).ok()? as f64 / parts).round() as u64)
    });
    fraction.or_else(|| parse_bytes(text).ok())
}
