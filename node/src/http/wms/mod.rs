//! `/wms`: versions 1.1.1 and 1.3.0.

mod capabilities;
mod get_map;
mod pieces;

use std::sync::Arc;

use axum::{
    extract::{Request, State},
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use quick_xml::escape::escape;
use tilefleet_core::{
    settings::Source,
    spec::WmsVersion,
    subject::{InvalidDimension, dimension_values},
    wms::{Enquiry, Exception, Query, requested_version},
};

use super::outbox;
use super::reply;
use crate::{failure::Failure, layer::LiveLayer, node::Node, tile::Outcome};

/// An exception with its HTTP status and `Retry-After`. It is never 200, so that no cache in front keeps it.
struct Refusal(StatusCode, Exception, Option<u64>);

impl From<Exception> for Refusal {
    fn from(exception: Exception) -> Self {
        Self(StatusCode::BAD_REQUEST, exception, None)
    }
}

impl From<InvalidDimension> for Refusal {
    fn from(invalid: InvalidDimension) -> Self {
        Exception::from(invalid).into()
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        Self(failure.status(), Exception { code: None, message: failure.to_string() }, failure.retry_after())
    }
}

pub(super) async fn answer(State(node): State<Arc<Node>>, request: Request) -> Response {
    let (request, _) = request.into_parts();
    let query = Query::parse(request.uri.query().unwrap_or_default());
    let version = requested_version(&query);
    let result = match query.required("REQUEST").map(str::to_ascii_lowercase).as_deref() {
        _ if query.get("SERVICE").is_some_and(|service| !service.eq_ignore_ascii_case("WMS")) => {
            Err(Exception::invalid("SERVICE", "must be WMS").into())
        }
        Ok("getcapabilities" | "capabilities") => Ok(capabilities::answer(&node, version, &request.headers).await),
        Ok("getmap" | "map") => get_map::answer(&node, &query, version, &request.headers).await,
        Ok("getfeatureinfo" | "getlegendgraphic") => enquire(&node, &query).await,
        Ok(_) => {
            let known = "REQUEST must be GetCapabilities, GetMap, GetFeatureInfo or GetLegendGraphic";
            Err(Exception::new("OperationNotSupported", known).into())
        }
        Err(missing) => Err(missing.clone().into()),
    };
    result.unwrap_or_else(|refusal| report(&refusal, version))
}

async fn enquire(node: &Node, query: &Query) -> Result<Response, Refusal> {
    let enquiry = Enquiry::parse(query)?;
    let layer = layer(node, &enquiry.layer)?;
    if !matches!(layer.settings.source, Source::Wms(_)) {
        return Err(Exception::new("LayerNotQueryable", "the layer's source is not a WMS").into());
    }
    let dimensions = dimension_values(&layer.settings.dimensions, |name| query.get(name))?;
    let forwarded = node.enquire(&layer, &enquiry, &dimensions).await?;
    let headers = [
        (header::CONTENT_TYPE, forwarded.media_type.unwrap_or(HeaderValue::from_static("text/plain"))),
        (header::CACHE_CONTROL, HeaderValue::from_static("no-store")),
        // The source's HTML must not run as a page of ours.
        (header::CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox")),
        (header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
        (reply::X_CACHE, Outcome::Bypass.header()),
    ];
    Ok((headers, outbox::counted(forwarded.body)?).into_response())
}

fn layer(node: &Node, name: &str) -> Result<Arc<LiveLayer>, Exception> {
    let layer = node.view.load().layer(name).cloned();
    layer.ok_or_else(|| Exception::new("LayerNotDefined", "there is no such layer; the capabilities list them"))
}

fn report(Refusal(status, Exception { code, message }, retry_after): &Refusal, version: WmsVersion) -> Response {
    let (media_type, start) = match version {
        WmsVersion::V111 => (
            "application/vnd.ogc.se_xml",
            concat!(
                "<!DOCTYPE ServiceExceptionReport SYSTEM \"http://schemas.opengis.net/wms/1.1.1/exception_1_1_1.dtd\">\n",
                "<ServiceExceptionReport version=\"1.1.1\">",
            ),
        ),
        WmsVersion::V130 => {
            ("text/xml", "<ServiceExceptionReport version=\"1.3.0\" xmlns=\"http://www.opengis.net/ogc\">")
        }
    };
    let code = code.map(|code| format!(" code=\"{code}\"")).unwrap_or_default();
    let document = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n{start}\n<ServiceException{code}>{}</ServiceException>\n</ServiceExceptionReport>",
        escape(message),
    );
    let mut response = reply::retry_after(reply::error(*status, &document), *retry_after);
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
    response
}
