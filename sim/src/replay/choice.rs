//! Policies and capacities as they are written on the command line.

use std::{fmt, str::FromStr};

use serde::{Serialize, Serializer};
use tilefleet_core::spec::{PolicyKind, parse_bytes};

/// A policy that a node can run, or the bound that none can pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contender {
    Policy(PolicyKind),
    Belady,
}

impl Contender {
    pub fn all() -> impl Iterator<Item = Self> {
        PolicyKind::ALL.into_iter().map(Self::Policy).chain([Self::Belady])
    }

    pub const fn name(self) -> &'static str {
        match self {
            Self::Policy(PolicyKind::Stat) => "stat",
            Self::Policy(PolicyKind::SeqLen) => "seqlen",
            Self::Policy(PolicyKind::StatClassic) => "statclassic",
            Self::Policy(PolicyKind::Fifo) => "fifo",
            Self::Policy(PolicyKind::Lru) => "lru",
            Self::Policy(PolicyKind::Lfu) => "lfu",
            Self::Policy(PolicyKind::Tail) => "tail",
            Self::Belady => "belady",
        }
    }
}

impl FromStr for Contender {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.trim().replace(['-', '_'], "");
        Self::all()
            .find(|contender| contender.name().eq_ignore_ascii_case(&name))
            .ok_or_else(|| format!("the policies are {}", Self::all().map(Self::name).collect::<Vec<_>>().join(", ")))
    }
}

impl Serialize for Contender {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Capacity {
    Tiles(u64),
    Bytes(u64),
    /// Of the trace's distinct tiles, by size where sizes are known.
    Percent(f64),
}

impl FromStr for Capacity {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if let Some(percent) = text.strip_suffix('%') {
            let percent = percent.trim_end().parse().ok().filter(|percent| *percent > 0.0 && *percent <= 100.0);
            return percent.map(Self::Percent).ok_or_else(|| "a share is above 0% and at most 100%".into());
        }
        let capacity =
            if text.starts_with(|c: char| c.is_ascii_digit() || c == '.') && text.ends_with(char::is_alphabetic) {
                Some(Self::Bytes(parse_bytes(text)?))
            } else {
                text.parse().ok().map(Self::Tiles)
            };
        // Refusing a leading zero catches 10,000, which the list's commas would split into 10 and 000.
        capacity
            .filter(|capacity| {
                *capacity != Self::Bytes(0) && !(matches!(capacity, Self::Tiles(_)) && text.starts_with('0'))
            })
            .filter(|capacity| *capacity != Self::Tiles(0))
            .ok_or_else(|| {
                "write a number of tiles above 0 with no separators (10000), bytes (4Gi) or a share (10%)".into()
            })
    }
}

impl fmt::Display for Capacity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Tiles(tiles) => write!(f, "{tiles} tiles"),
            Self::Bytes(bytes) => indicatif::BinaryBytes(bytes).fmt(f),
            Self::Percent(percent) => write!(f, "{percent}%"),
        }
    }
}
