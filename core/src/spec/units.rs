//! Sizes and durations as people write them.

use std::time::Duration;

use serde::Deserialize;

use super::fault::printable;

/// A Kubernetes quantity: `4Gi`, `4G`, `0.5Gi` or a plain number of bytes.
#[derive(Clone, Debug, Deserialize)]
#[serde(untagged)]
pub enum Quantity {
    Bytes(i64),
    Text(String),
}

impl Quantity {
    pub(super) fn bytes(&self) -> Result<u64, String> {
        match self {
            Self::Bytes(count) => parse_bytes(&count.to_string()),
            Self::Text(text) => parse_bytes(text),
        }
    }
}

/// Reads a Kubernetes quantity as bytes. The error is a cause to show beside the field's name.
pub fn parse_bytes(text: &str) -> Result<u64, String> {
    let refuse = |hint: &str| Err(format!("\"{}\" is not a quantity of bytes; {hint}", printable(text)));
    let unsigned = text.strip_prefix('+').unwrap_or(text);
    let digits = unsigned.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(unsigned.len());
    let (number, suffix) = unsigned.split_at(digits);
    let power = |units: [&str; 6]| (1..).zip(units).find(|(_, unit)| *unit == suffix).map(|(power, _)| power);
    let exponent = suffix.strip_prefix(['e', 'E']).and_then(|exponent| exponent.parse().ok());
    let scale = power(["Ki", "Mi", "Gi", "Ti", "Pi", "Ei"])
        .map(|power| 1024f64.powi(power))
        .or(power(["k", "M", "G", "T", "P", "E"]).map(|power| 1000f64.powi(power)))
        .or(exponent.map(|exponent| 10f64.powi(exponent)))
        .or(suffix.is_empty().then_some(1.0));
    match (number.parse::<f64>(), scale) {
        (Ok(number), Some(scale)) if number * scale < 2f64.powi(63) => Ok((number * scale).round() as u64),
        (Ok(_), Some(_)) => refuse("it is too large"),
        (Ok(_), None) if suffix == "m" => refuse("m means a thousandth, and Mi means mebibytes"),
        _ => refuse("write one such as 512Mi, 4Gi or 4G"),
    }
}

/// Reads a duration such as `500ms`, `1h30m` or `7d`. The error is a cause to show beside the field's name.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    let refuse = |hint: &str| format!("\"{}\" is not a duration; {hint}", printable(text));
    if text.split(|c: char| !c.is_ascii_alphabetic()).any(|unit| unit == "M") {
        return Err(refuse("M could be minutes or months, so write m or a number of days"));
    }
    humantime::parse_duration(&text.to_ascii_lowercase()).map_err(|_| refuse("write one such as 30s, 5m, 24h or 7d"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_read_as_in_kubernetes() {
        for (text, bytes) in [
            ("4Gi", 4 << 30),
            ("4G", 4_000_000_000),
            ("0.5Gi", 1 << 29),
            (".5Ki", 512),
            ("+1k", 1000),
            ("12e6", 12_000_000),
            ("1E", 1_000_000_000_000_000_000),
            ("65536", 65_536),
        ] {
            assert_eq!(parse_bytes(text), Ok(bytes), "{text}");
        }
        for bad in ["", "Gi", "4GB", "4 Gi", "4gi", "-1", "1.2.3", "512m", "9Ei", "1e999", "NaN", "0e999"] {
            assert!(parse_bytes(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn durations_read_in_any_case_unless_ambiguous() {
        for (text, seconds) in
            [("0", 0), ("90s", 90), ("1h30m", 5400), ("1.5h", 5400), ("24H", 86_400), ("7d", 604_800)]
        {
            assert_eq!(parse_duration(text), Ok(Duration::from_secs(seconds)), "{text}");
        }
        for bad in ["", "5", "5M", "-1s", "soon", "99999999999999999999d"] {
            assert!(parse_duration(bad).is_err(), "{bad}");
        }
    }
}
