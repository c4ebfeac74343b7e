//! `GetMap`: a stored image as it is where that is right, and otherwise one painted from stored images.

use std::sync::Arc;

use axum::{http::HeaderMap, response::Response};
use futures::{StreamExt, TryStreamExt, stream};
use tilefleet_core::{
    grid::Rect,
    spec::{TileFormat, WmsVersion},
    subject::dimension_values,
    wms::{Background, Exception, GetMap, Query},
};

use super::{Refusal, pieces::pieces};
use crate::{
    content::Flaw,
    failure::Failure,
    http::{outbox, reply},
    node::Node,
    raster::{self, Canvas},
    source::SourceError,
    tile::{Answer, Content, Outcome},
};

/// The tiles that one request looks up at a time.
const LOOKUPS: usize = 16;
/// The most bytes of stored images that one request paints from.
const MAX_PIECES_BYTES: usize = 64 << 20;

pub(super) async fn answer(
    node: &Arc<Node>,
    query: &Query,
    version: WmsVersion,
    headers: &HeaderMap,
) -> Result<Response, Refusal> {
    let request = GetMap::parse(query, version)?;
    let (mut layers, mut wanted) = (Vec::new(), Vec::new());
    for name in &request.layers {
        let layer = super::layer(node, name)?;
        let offer = node.offer(&layer).await?;
        if !offer.format.is_raster() {
            return Err(Exception::new("LayerNotDefined", "the layer has vector tiles, which WMS cannot serve").into());
        }
        let dimensions = dimension_values(&layer.settings.dimensions, |name| query.get(name))?;
        wanted.extend(
            pieces(node, (&layer, &offer), &request, dimensions, version)?
                .into_iter()
                .map(|piece| (layer.clone(), piece)),
        );
        layers.push(layer);
    }

    let lookups = stream::iter(wanted).map(|(layer, piece)| async move {
        Ok::<_, Failure>((node.lookup(&layer, &piece.subject, piece.keeping).await?, piece.area))
    });
    let (mut lookups, mut found, mut bytes) = (lookups.buffered(LOOKUPS), Vec::new(), 0);
    let mut claims = Vec::new();
    while let Some((answer, area)) = lookups.try_next().await? {
        bytes += answer.tile.cost() as usize;
        if bytes > MAX_PIECES_BYTES {
            return Err(Exception::invalid(
                "BBOX",
                format!("covers more than {} MiB of tiles", MAX_PIECES_BYTES >> 20),
            )
            .into());
        }
        if area.is_some() && answer.outcome != Outcome::Hit {
            claims.push(outbox::claim(answer.tile.cost() as usize)?);
        }
        found.push((answer, area));
    }

    // The reply is only as good, and keeps only as long, as the least of its parts.
    let slowest = found.iter().map(|(answer, _)| answer).max_by_key(|answer| answer.outcome);
    let (outcome, holder) =
        slowest.map_or((Outcome::Hit, &node.name_header), |answer| (answer.outcome, &answer.holder));
    let briefest = layers.iter().min_by_key(|layer| layer.settings.freshness.max_age).ok_or(Failure::UnknownLayer)?;
    let has_holes = found.iter().any(|(answer, _)| answer.tile.content.is_none());
    let reply_headers = reply::cache_headers(briefest, outcome, holder.clone(), has_holes);
    let image = picture(request, found).await.map_err(|flaw| Failure::from(SourceError::Body(flaw)))?;
    drop(claims);
    Ok(reply::content(reply_headers, &image, false, headers).await)
}

async fn picture(request: GetMap, found: Vec<(Answer, Option<Rect>)>) -> Result<Content, Flaw> {
    let GetMap { view, format, background, .. } = request;
    let images: Vec<_> =
        found.into_iter().filter_map(|(answer, area)| Some((answer.tile.content.clone()?, area))).collect();
    let ready = match images.as_slice() {
        [(image, None)] if image.format == format && raster::size(image)? == (view.width, view.height) => {
            Some(image.clone())
        }
        _ => None,
    };
    match ready {
        Some(image) if background == Background::AsDrawn || format == TileFormat::Jpeg => return Ok(image),
        _ => {}
    }
    let largest =
        images.iter().filter_map(|(image, _)| raster::size(image).ok()).map(|(width, height)| width * height).max();
    raster::off_thread(view.width * view.height + largest.unwrap_or(0), move || {
        let mut canvas = Canvas::new(view, background);
        for (image, area) in &images {
            let pixels = raster::decode(image)?;
            if ready.is_some() && raster::is_opaque(&pixels) {
                return Ok(image.clone());
            }
            canvas.paint(&pixels, area.unwrap_or(view.area));
        }
        raster::encode(&canvas.image, format)
    })
    .await
}
