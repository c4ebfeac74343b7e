//! Validates grids, and a layer's use of them.

use super::Validator;
use crate::{
    grid::{Crs, Grid, Rect},
    spec::{GridSpec, LayerSpec, fault::printable, shape::advice},
};

const DEFAULT_LEVELS: u8 = 21;

impl Validator<'_> {
    pub(super) fn grids(&mut self) -> Vec<Grid> {
        let grids = self.spec.grids.as_deref().unwrap_or_default();
        // Requests name a grid in any letter case.
        let names: Vec<_> = grids.iter().map(|grid| grid.name.to_lowercase()).collect();
        self.unique("spec.grids", names.iter());
        (grids.iter().enumerate())
            .filter_map(|(index, grid)| self.grid(&format!("spec.grids[{index}]"), grid))
            .collect()
    }

    fn grid(&mut self, path: &str, spec: &GridSpec) -> Option<Grid> {
        self.url_name(&format!("{path}.name"), &spec.name);
        let mut check = |field: &str, is_right: bool, cause: &str| {
            if !is_right {
                self.faults.add(format!("{path}.{field}"), cause);
            }
            is_right.then_some(())
        };
        let is_built_in = Grid::BUILT_IN.iter().any(|name| name.eq_ignore_ascii_case(&spec.name));
        check("name", !is_built_in, "is the name of a built-in grid");
        let crs = Crs::parse(&spec.crs);
        check("crs", crs.is_some(), "must be an EPSG code, such as EPSG:3006");
        let extent = Rect::from(<[f64; 4]>::try_from(spec.extent.as_slice()).ok()?);
        check(
            "extent",
            extent.has_area(),
            "must be west, south, east, north, with west below east and south below north",
        )?;

        let tile_size = spec.tile_size.unwrap_or(256).into();
        let longest_side = extent.width().max(extent.height());
        let resolutions = spec
            .resolutions
            .clone()
            .unwrap_or_else(|| Grid::halving(longest_side / f64::from(tile_size), DEFAULT_LEVELS));
        let finest = *resolutions.last()?;
        check(
            "resolutions",
            finest > 0.0 && resolutions.is_sorted_by(|a, b| a > b),
            "must be above 0, each less than the one before",
        )?;
        let tiles = longest_side / finest / f64::from(tile_size);
        check("resolutions", tiles <= f64::from(1 << 30), "the last would need over 2^30 tiles on a side")?;
        Some(Grid::new(&spec.name, crs?, extent, tile_size, resolutions))
    }

    /// `path` is the layer's.
    pub(super) fn layer_grids(
        &mut self,
        path: &str,
        layer: &LayerSpec,
        bounds: Option<Rect>,
        defined: &[Grid],
    ) -> Vec<Grid> {
        let written = self.spec.grids.iter().flatten().map(|grid| grid.name.as_str());
        let known: Vec<_> = Grid::BUILT_IN.into_iter().chain(written).collect();
        let names = layer.grids.clone().unwrap_or_else(|| vec![Grid::BUILT_IN[0].into()]);
        let mut grids = Vec::new();
        for (index, name) in names.iter().enumerate() {
            let field = format!("{path}.grids[{index}]");
            if !known.contains(&name.as_str()) {
                self.faults.add(field, format!("there is no grid \"{}\"; {}", printable(name), advice(name, &known)));
            } else if names[..index].contains(name) {
                self.faults.add(field, "is listed twice");
            }
            let Some(grid) = Grid::built_in(name).or_else(|| defined.iter().find(|grid| grid.name == *name).cloned())
            else {
                continue;
            };
            if layer.min_zoom.is_some_and(|zoom| zoom > grid.last_level()) {
                self.faults
                    .add(format!("{path}.minZoom"), format!("is past the last level of {name}, {}", grid.last_level()));
            }
            match bounds.map(|bounds| grid.crs.project(bounds)) {
                Some(None) => self.faults.add(format!("{path}.bounds"), format!("cannot be converted to {}", grid.crs)),
                Some(Some(area)) if area.intersection(grid.extent).is_none() => {
                    self.faults.add(format!("{path}.bounds"), format!("lie outside the grid {name}"));
                }
                _ => {}
            }
            grids.push(grid);
        }
        grids
    }
}
