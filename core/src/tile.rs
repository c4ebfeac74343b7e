//! What names a tile.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// The deepest zoom level of any layer.
pub const MAX_ZOOM: u8 = 30;

/// A column and a row at a zoom level, counted from the north-west corner.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Coord {
    pub z: u8,
    pub x: u32,
    pub y: u32,
}

impl Coord {
    pub const fn new(z: u8, x: u32, y: u32) -> Self {
        Self { z, x, y }
    }

    /// Whether the tile exists in a pyramid that has one tile at zoom 0.
    pub const fn is_in_pyramid(self) -> bool {
        self.z <= MAX_ZOOM && self.x >> self.z == 0 && self.y >> self.z == 0
    }

    pub fn parent(self) -> Option<Self> {
        Some(Self::new(self.z.checked_sub(1)?, self.x / 2, self.y / 2))
    }

    /// The tile `dx` columns east and `dy` rows south. It may lie beyond the far edge of the grid.
    pub fn shifted(self, dx: i32, dy: i32) -> Option<Self> {
        let (x, y) = (self.x.checked_add_signed(dx)?, self.y.checked_add_signed(dy)?);
        Some(Self::new(self.z, x, y))
    }
}

impl fmt::Display for Coord {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}/{}", self.z, self.x, self.y)
    }
}

/// A fingerprint of all that decides a layer's bytes. A changed source has another id, so the old
/// source's tiles cannot be found under it, on any node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LayerId(pub u64);

impl fmt::Display for LayerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl FromStr for LayerId {
    type Err = InvalidKey;

    fn from_str(text: &str) -> Result<Self, InvalidKey> {
        u64::from_str_radix(text, 16).map(Self).map_err(|_| InvalidKey)
    }
}

/// Names one cache entry across the whole cluster. Its text form is `layer-id/z/x/y`, with
/// `.family.variant` after the id for all but a layer's plain Web Mercator tiles.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TileKey {
    layer: LayerId,
    /// Entries of one family and block share a home.
    family: u32,
    /// A fingerprint of the grid, the scale and the dimensions' values, or of a WMS box.
    variant: u64,
    coord: Coord,
}

impl TileKey {
    pub const fn new(layer: LayerId, coord: Coord) -> Self {
        Self { layer, family: 0, variant: 0, coord }
    }

    #[must_use]
    pub(crate) const fn in_variant(self, family: u32, variant: u64) -> Self {
        Self { family, variant, ..self }
    }

    /// The hash that picks the home: one for each block of `side` by `side` tiles in a family.
    pub(crate) const fn block_hash(self, side: u32) -> u64 {
        let Coord { z, x, y } = self.coord;
        self.at(Coord::new(z, x / side, y / side)).in_variant(0, self.family as u64).stable_hash()
    }

    pub const fn layer(self) -> LayerId {
        self.layer
    }

    pub const fn coord(self) -> Coord {
        self.coord
    }

    /// The key of another place in the same pyramid.
    #[must_use]
    pub const fn at(self, coord: Coord) -> Self {
        Self { coord, ..self }
    }

    /// A well-mixed hash that is the same in every process and every release.
    pub const fn stable_hash(self) -> u64 {
        let Coord { z, x, y } = self.coord;
        mix(mix(self.layer.0 ^ self.variant.rotate_left(8) ^ z as u64) ^ ((x as u64) << 32 | y as u64))
    }
}

/// The finaliser of `SplitMix64`: each input bit changes about half of the output bits.
pub(crate) const fn mix(value: u64) -> u64 {
    let value = value.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a tile key has the form layer-id/z/x/y")]
pub struct InvalidKey;

impl fmt::Display for TileKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.family, self.variant) {
            (0, 0) => write!(f, "{}/{}", self.layer, self.coord),
            (family, variant) => write!(f, "{}.{family:x}.{variant:x}/{}", self.layer, self.coord),
        }
    }
}

impl FromStr for TileKey {
    type Err = InvalidKey;

    fn from_str(text: &str) -> Result<Self, InvalidKey> {
        fn next<T: FromStr>(parts: &mut std::str::Split<'_, char>) -> Result<T, InvalidKey> {
            parts.next().and_then(|part| part.parse().ok()).ok_or(InvalidKey)
        }
        let parts = &mut text.split('/');
        let mut names = parts.next().unwrap_or_default().split('.');
        let layer = next(&mut names)?;
        let mut hex = || u64::from_str_radix(names.next().unwrap_or("0"), 16).map_err(|_| InvalidKey);
        let (family, variant) = (hex()?.try_into().map_err(|_| InvalidKey)?, hex()?);
        let key = Self { layer, family, variant, coord: Coord::new(next(parts)?, next(parts)?, next(parts)?) };
        parts.next().or(names.next()).map_or(Ok(key), |_| Err(InvalidKey))
    }
}

macro_rules! serde_as_text {
    ($($type:ty),*) => {$(
        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> Deserialize<'de> for $type {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer)?.parse().map_err(de::Error::custom)
            }
        }
    )*};
}
serde_as_text!(LayerId, TileKey);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_survives_its_text_form() {
        let key = TileKey::new(LayerId(0xab), Coord::new(10, 161, 391));
        assert_eq!(key.to_string(), "00000000000000ab/10/161/391");
        assert_eq!(key.to_string().parse(), Ok(key));
        let variant = key.in_variant(7, u64::MAX);
        assert_eq!(variant.to_string().parse(), Ok(variant));
        for bad in ["", "ab/1/2", "ab.1.2.3/0/0/0", "ab/1/2/3/4", "xy/1/2/3", "ab/256/0/0", "ab/1/-1/0"] {
            assert_eq!(bad.parse::<TileKey>(), Err(InvalidKey), "{bad}");
        }
    }

    #[test]
    fn the_pyramid_ends_at_its_edges() {
        assert!(Coord::new(0, 0, 0).is_in_pyramid());
        assert!(Coord::new(30, (1 << 30) - 1, 0).is_in_pyramid());
        for (z, x, y) in [(0, 1, 0), (3, 0, 8), (31, 0, 0), (255, 0, 0)] {
            assert!(!Coord::new(z, x, y).is_in_pyramid());
        }
    }
}
