//! Outcomes for a person to read.

use std::fmt;

use super::Outcome;

/// A column for each outcome. They are those of one cluster.
pub struct Table<'a>(pub &'a [Outcome]);

impl fmt::Display for Table<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nodes = self.0.first().map_or(&[][..], |outcome| &outcome.nodes);
        let width = nodes.iter().map(|node| node.name.len() + 10).fold(28, usize::max);
        let mut row = |title: &str, cell: &dyn Fn(&Outcome) -> String| {
            write!(f, "{title:width$}")?;
            self.0.iter().try_for_each(|outcome| write!(f, "{:>13}", cell(outcome)))?;
            writeln!(f)
        };
        row("", &|outcome| outcome.strategy.into())?;
        row("hits, %", &|outcome| format!("{:.2}", outcome.hit_percent))?;
        row("hits with no hop, %", &|outcome| format!("{:.2}", outcome.local_percent))?;
        row("peak load", &|outcome| format!("{:.2}", outcome.peak_load))?;
        row("peak load in a window", &|outcome| format!("{:.2}", outcome.window_peak_load))?;
        row("copies replaced by a plan, %", &|outcome| format!("{:.2}", outcome.replaced_percent))?;
        for (index, node) in nodes.iter().enumerate() {
            let unit = if node.spc_percent.is_some() { "% of SPC" } else { "requests" };
            row(&format!("{}, {unit}", node.name), &|outcome| {
                let Some(node) = outcome.nodes.get(index) else { return String::new() };
                node.spc_percent.map_or(node.requests.to_string(), |percent| format!("{percent:.1}"))
            })?;
        }
        Ok(())
    }
}
