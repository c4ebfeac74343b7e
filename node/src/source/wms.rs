//! A Web Map Service as a source. Tiles are drawn in blocks and cut up here.

use axum::http::{StatusCode, header};
use futures::future::BoxFuture;
use tilefleet_core::{
    grid::{Grid, Rect, TileRange},
    settings::WmsSource,
    spec::{TileFormat, WmsVersion},
    subject::{Dimensions, Shape, Subject},
    url_template::encoded,
    wms::{Enquiry, MAX_IMAGE_SIDE, View},
};

use super::{Fetched, Forwarded, Server, Source, SourceError};
use crate::{
    content::{Flaw, MAX_TILE_BYTES},
    raster,
    tile::{Content, Validator},
};

/// Each server's way to ask for symbols at twice the size: MapServer's, GeoServer's and QGIS Server's.
const RETINA: [(&str, &str); 3] = [("MAP_RESOLUTION", "144"), ("FORMAT_OPTIONS", "dpi:180"), ("DPI", "192")];
/// Ours give way to the same parameter in the source's URL. For all others, the request decides.
const ADJUSTABLE: [&str; 3] = ["FORMAT", "STYLES", "TRANSPARENT"];
/// Left in a pasted URL, these would contradict the request.
const LEFTOVERS: [&str; 3] = ["SRS", "CRS", "WMTVER"];

pub(super) struct Wms {
    pub server: Server,
    pub settings: WmsSource,
    pub format: TileFormat,
}

impl Source for Wms {
    fn fetch<'a>(
        &'a self,
        subject: &'a Subject,
        _: Option<&'a Validator>,
    ) -> BoxFuture<'a, Result<Fetched, SourceError>> {
        Box::pin(async move {
            match (subject.shape(), self.block(subject)) {
                (Shape::View(view), _) => Ok(self.draw(view, subject).await?.into()),
                (Shape::Tile { grid, is_retina }, Some(block)) => {
                    self.draw_block(grid, *is_retina, block, subject).await
                }
                (Shape::Tile { .. }, None) => Ok(Fetched::Empty),
            }
        })
    }

    fn block(&self, subject: &Subject) -> Option<TileRange> {
        let Shape::Tile { grid, is_retina } = subject.shape() else { return None };
        let (metatile, scale) = (u32::from(self.settings.metatile), 1 + u32::from(*is_retina));
        let fits = |side: u32| (side * grid.tile_size + 2 * u32::from(self.settings.gutter)) * scale <= MAX_IMAGE_SIDE;
        // A divisor, so that a smaller block at 2x still lies within one home's.
        let side = (1..=metatile).rev().find(|side| metatile.is_multiple_of(*side) && fits(*side));
        grid.block_around(subject.key().coord(), side.unwrap_or(1))
    }

    fn forward<'a>(
        &'a self,
        enquiry: &'a Enquiry,
        dimensions: &'a Dimensions,
    ) -> BoxFuture<'a, Result<Forwarded, SourceError>> {
        Box::pin(async move {
            let response =
                self.server.get(&self.url(enquiry.parameters(&self.settings), dimensions), |request| request).await?;
            if response.status() != StatusCode::OK {
                return Err(SourceError::Status(response.status().as_u16()));
            }
            let media_type = response.headers().get(header::CONTENT_TYPE).cloned();
            let (body, _room) = self.server.read(response).await?;
            let text = String::from_utf8_lossy(&body);
            // An exception can quote the request, so none is passed on.
            if text.contains("ServiceExceptionReport") || text.contains(":ExceptionReport") {
                return Err(Flaw::Exception.into());
            }
            if self.server.is_given_away_by(&format!("{media_type:?}{text}")) {
                return Err(Flaw::HoldsCredentials.into());
            }
            Ok(Forwarded { media_type, body: body.into() })
        })
    }

    fn is_per_node(&self) -> bool {
        self.server.url.is_loopback()
    }
}

impl Wms {
    async fn draw_block(
        &self,
        grid: &Grid,
        is_retina: bool,
        block: TileRange,
        subject: &Subject,
    ) -> Result<Fetched, SourceError> {
        let scale = 1 + u32::from(is_retina);
        let Some((view, [left, top])) = with_gutter(grid, &block, self.settings.gutter.into(), scale) else {
            return Ok(Fetched::Empty);
        };
        let side = grid.tile_size * scale;
        let Some(image) = self.draw(&view, subject).await? else {
            return Ok(Fetched::Block(block.coords().map(|coord| (coord, None)).collect()));
        };
        if (view.width, view.height) == (side, side) {
            return Ok(Some(image).into());
        }
        let (format, first) = (self.format, block.north_west());
        let cut = move || {
            let image = raster::decode(&image)?;
            let tiles = block.coords().map(|coord| {
                let tile =
                    raster::crop(&image, left + (coord.x - first.x) * side, top + (coord.y - first.y) * side, side);
                Ok((coord, Some(raster::encode(&tile, format)?)))
            });
            tiles.collect::<Result<_, _>>().map(Fetched::Block)
        };
        Ok(raster::off_thread(view.width * view.height, cut).await?)
    }

    async fn draw(&self, view: &View, subject: &Subject) -> Result<Option<Content>, SourceError> {
        let mut parameters = vec![("REQUEST", "GetMap".into()), ("LAYERS", self.settings.layers.join(","))];
        parameters.extend(view.parameters(self.settings.version));
        if matches!(subject.shape(), Shape::Tile { is_retina: true, .. }) {
            parameters.extend(RETINA.map(|(name, value)| (name, value.into())));
        }
        let response = self.server.get(&self.url(parameters, subject.dimensions()), |request| request).await?;
        match response.status() {
            StatusCode::OK => {}
            StatusCode::NO_CONTENT => return Ok(None),
            // A WMS draws even where it has no data, so its 404 means that the service is gone.
            status => return Err(SourceError::Status(status.as_u16())),
        }
        // A block is cut up before it is stored, so it may be as large as its pixels make it.
        let is_block =
            matches!(subject.shape(), Shape::Tile { grid, .. } if view.width.max(view.height) > 2 * grid.tile_size);
        let limit = if is_block {
            MAX_TILE_BYTES.max(view.width as usize * view.height as usize * 17 / 4)
        } else {
            MAX_TILE_BYTES
        };
        let image = self.server.content(response, self.format, limit).await?;
        match &image {
            Some(image) if raster::size(image)? != (view.width, view.height) => Err(Flaw::WrongSize.into()),
            _ => Ok(image),
        }
    }

    /// The source's own parameters keep their spelling, and no name is sent twice.
    fn url(&self, request: Vec<(&'static str, String)>, dimensions: &Dimensions) -> String {
        let WmsSource { version, styles, transparent, .. } = &self.settings;
        let common = [
            ("SERVICE", "WMS".into()),
            ("VERSION", version.name().into()),
            ("EXCEPTIONS", if *version == WmsVersion::V111 { "application/vnd.ogc.se_xml" } else { "XML" }.into()),
            ("FORMAT", self.format.media_type().into()),
            ("STYLES", styles.join(",")),
            ("TRANSPARENT", if *transparent { "TRUE" } else { "FALSE" }.into()),
        ];
        let mut base = self.server.url.base().clone();
        let configured = base.query().unwrap_or_default().to_owned();
        let mut pairs: Vec<(&str, Option<String>)> = (configured.split('&').filter(|pair| !pair.is_empty()))
            .map(|pair| pair.split_once('=').map_or((pair, None), |(name, value)| (name, Some(value.into()))))
            .filter(|(name, _)| !LEFTOVERS.iter().any(|leftover| leftover.eq_ignore_ascii_case(name)))
            .collect();
        let common = common.into_iter().map(|(name, value)| (name, value, ADJUSTABLE.contains(&name)));
        let dimensions = dimensions.iter().map(|(name, value)| (name.as_str(), value.clone(), false));
        for (name, value, gives_way) in
            common.chain(request.into_iter().map(|(name, value)| (name, value, false))).chain(dimensions)
        {
            // WMS wants its lists' commas and its names' colons as they are (1.3.0, 6.3.2).
            let value = encoded(&value).to_string().replace("%2C", ",").replace("%3A", ":");
            match pairs.iter_mut().find(|(given, _)| given.eq_ignore_ascii_case(name)) {
                Some(_) if gives_way => {}
                // GeoServer takes several options in this one, and the last of a name counts.
                Some((_, Some(options))) if name == "FORMAT_OPTIONS" => *options = format!("{options};{value}"),
                Some((_, given)) => *given = Some(value),
                None => pairs.push((name, Some(value))),
            }
        }
        let pairs =
            pairs.into_iter().map(|(name, value)| value.map_or_else(|| name.into(), |value| format!("{name}={value}")));
        base.set_query(Some(&pairs.collect::<Vec<_>>().join("&")));
        base.into()
    }
}

/// The view of a block, and the pixel at which its first tile starts. There is no gutter past the
/// grid's edge, where coordinates may not exist.
fn with_gutter(grid: &Grid, block: &TileRange, gutter: u32, scale: u32) -> Option<(View, [u32; 2])> {
    let (area, matrix, resolution) = (grid.area_of_range(block)?, grid.matrix(block.z)?, grid.resolution(block.z)?);
    let margins = |ours: &std::ops::RangeInclusive<u32>, all: &std::ops::RangeInclusive<u32>| {
        let room = |tiles: u32| tiles.saturating_mul(grid.tile_size).min(gutter);
        let (before, after) = (room(*ours.start()), room(all.end() - ours.end()));
        (before, after, (before + (ours.end() - ours.start() + 1) * grid.tile_size + after) * scale)
    };
    let (left, right, width) = margins(&block.columns, &matrix.columns);
    let (top, bottom, height) = margins(&block.rows, &matrix.rows);
    let ground = |pixels: u32| f64::from(pixels) * resolution;
    let area = Rect::from([
        area.west - ground(left),
        area.south - ground(bottom),
        area.east + ground(right),
        area.north + ground(top),
    ]);
    Some((View { crs: grid.crs, area, width, height }, [left * scale, top * scale]))
}
