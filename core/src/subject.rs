//! What a request is for, in full. A [`TileKey`] is its fingerprint: enough to find an entry, but not to draw one.

use std::sync::Arc;

use sha2::{Digest, Sha256};

use crate::{
    grid::Grid,
    spec::DimensionSpec,
    tile::{Coord, LayerId, TileKey},
    wms::{View, smoothing::Cell},
};

const MAX_DIMENSION_BYTES: usize = 256;

/// Each dimension's name and value, in the layer's order.
pub type Dimensions = Vec<(String, String)>;

#[derive(Clone, Debug)]
pub enum Shape {
    Tile {
        grid: Arc<Grid>,
        is_retina: bool,
    },
    /// A WMS box that is no tile of the layer's grids.
    View(View),
}

#[derive(Clone, Debug)]
pub struct Subject {
    key: TileKey,
    /// Shared by all the tiles of a pyramid, so that naming another one allocates nothing.
    variant: Arc<(Shape, Dimensions)>,
}

impl Subject {
    /// Tile 0/0/0 of a pyramid. [`Self::at`] gives the others.
    pub fn pyramid(layer: LayerId, grid: Arc<Grid>, is_retina: bool, dimensions: Dimensions) -> Self {
        let mut key = TileKey::new(layer, Coord::new(0, 0, 0));
        if grid.id != Grid::WEB_MERCATOR_ID || is_retina || !dimensions.is_empty() {
            let variant = fingerprint(&[grid.id.cast_signed(), is_retina.into()], &dimensions);
            key = key.in_variant(variant as u32, variant);
        }
        Self { key, variant: Arc::new((Shape::Tile { grid, is_retina }, dimensions)) }
    }

    pub fn view(layer: LayerId, view: View, dimensions: Dimensions) -> Self {
        Self { key: view_key(layer, &Cell::of(&view), &dimensions), variant: Arc::new((Shape::View(view), dimensions)) }
    }

    /// Another tile of the same pyramid.
    #[must_use]
    pub fn at(&self, coord: Coord) -> Self {
        Self { key: self.key.at(coord), variant: self.variant.clone() }
    }

    pub fn key(&self) -> TileKey {
        self.key
    }

    pub fn shape(&self) -> &Shape {
        &self.variant.0
    }

    pub fn dimensions(&self) -> &Dimensions {
        &self.variant.1
    }

    /// The keys of other spellings of a view, whose entries are as good as its own. A tile has none.
    pub fn aliases(&self) -> Vec<TileKey> {
        let Shape::View(view) = self.shape() else { return Vec::new() };
        let keys = Cell::near(view).map(|cell| view_key(self.key.layer(), &cell, self.dimensions()));
        keys.filter(|key| *key != self.key).collect()
    }
}

fn view_key(layer: LayerId, cell: &Cell, dimensions: &Dimensions) -> TileKey {
    let family = fingerprint(&cell.family, dimensions) as u32;
    TileKey::new(layer, cell.place())
        .in_variant(family, fingerprint(&[&cell.family[..], &cell.edges].concat(), dimensions))
}

/// Clients choose what goes in, so this must withstand a search for a value with another's fingerprint.
fn fingerprint(numbers: &[i64], dimensions: &Dimensions) -> u64 {
    let mut hash = Sha256::new_with_prefix([numbers.len() as u8]);
    for number in numbers {
        hash.update(number.to_le_bytes());
    }
    for text in dimensions.iter().flat_map(|(name, value)| [name, value]) {
        hash.update((text.len() as u64).to_le_bytes());
        hash.update(text);
    }
    hash.finalize().iter().take(8).fold(0, |value, byte| value << 8 | u64::from(*byte))
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the dimension {name} {cause}")]
pub struct InvalidDimension {
    pub name: String,
    pub cause: &'static str,
}

/// The values for a request, where `given` looks a parameter up in any letter case. WMS clients put
/// `DIM_` before names other than time and elevation. An empty value or `default` is the default.
pub fn dimension_values<'a>(
    declared: &[DimensionSpec],
    given: impl Fn(&str) -> Option<&'a str>,
) -> Result<Dimensions, InvalidDimension> {
    let value = |dimension: &DimensionSpec| {
        let name = dimension.name.clone();
        let value = given(&name).or_else(|| given(&format!("dim_{name}")));
        match value.filter(|value| !value.is_empty() && *value != "default") {
            None => Ok((name, dimension.default.clone())),
            Some(value) => match check_dimension_value(dimension, value) {
                Ok(()) => Ok((name, value.into())),
                Err(cause) => Err(InvalidDimension { name, cause }),
            },
        }
    };
    declared.iter().map(value).collect()
}

pub(crate) fn check_dimension_value(dimension: &DimensionSpec, value: &str) -> Result<(), &'static str> {
    if value.len() > MAX_DIMENSION_BYTES || value.contains(char::is_control) {
        Err("must be one line of at most 256 bytes")
    } else if value.split(['/', '\\']).any(|segment| segment == ".." || segment == ".") {
        // In a source's path these would lead elsewhere, and some servers decode %2F first.
        Err("may not be a relative path")
    } else if dimension.values.as_ref().is_some_and(|values| !values.iter().any(|listed| listed == value)) {
        Err("must be one of its listed values")
    } else {
        Ok(())
    }
}
