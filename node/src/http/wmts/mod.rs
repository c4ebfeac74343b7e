//! `/wmts`: WMTS 1.0.0, as key-value pairs and as REST.

mod capabilities;

use std::sync::Arc;

use axum::{
    extract::{Request, State},
    http::{HeaderMap, StatusCode, request::Parts},
    response::Response,
};
use percent_encoding::percent_decode_str;
use tilefleet_core::{spec::TileFormat, wms::Query};
use url::form_urlencoded;

use super::{
    reply,
    tile::{self, Refusal, TileRequest},
    xml,
};
use crate::node::Node;

const VERSION: &str = "1.0.0";
const OWS: &str = "http://www.opengis.net/ows/1.1";
/// Every layer's one style.
const STYLE: &str = "default";

/// As in tables 23 and 24 of the standard. It never quotes the client.
struct Exception {
    status: StatusCode,
    code: &'static str,
    locator: Option<String>,
    text: String,
    retry_after: Option<u64>,
}

/// A `GetTile`, from either encoding.
struct GetTile<'a> {
    layer: &'a str,
    style: &'a str,
    format: Option<TileFormat>,
    matrix_set: &'a str,
    matrix: &'a str,
    row: &'a str,
    column: &'a str,
    /// A query string that holds the dimensions' values.
    dimensions: &'a str,
}

pub(super) async fn key_value(State(node): State<Arc<Node>>, request: Request) -> Response {
    answer_key_value(&node, &request.into_parts().0).await.unwrap_or_else(|exception| exception.report())
}

async fn answer_key_value(node: &Arc<Node>, request: &Parts) -> Result<Response, Exception> {
    let text = request.uri.query().unwrap_or_default();
    let query = Query::parse(text);
    let given = |name: &str| query.get(name).filter(|value| !value.is_empty());
    let required = |name: &str| {
        given(name).ok_or_else(|| Exception::new("MissingParameterValue", name, format!("{name} is required")))
    };
    if given("SERVICE").is_some_and(|service| !service.eq_ignore_ascii_case("WMTS")) {
        return Err(Exception::invalid("SERVICE", "must be WMTS"));
    }
    match required("REQUEST")?.to_ascii_lowercase().as_str() {
        "getcapabilities" => {
            if given("ACCEPTVERSIONS").is_some_and(|list| list.split(',').all(|version| version.trim() != VERSION)) {
                let exception = Exception::new("VersionNegotiationFailed", "", "ACCEPTVERSIONS must include 1.0.0");
                return Err(Exception { locator: None, ..exception });
            }
            Ok(capabilities::answer(node, &request.headers).await)
        }
        "gettile" if given("VERSION").is_some_and(|version| version != VERSION) => {
            Err(Exception::invalid("VERSION", "must be 1.0.0"))
        }
        "gettile" => {
            let wanted = GetTile {
                layer: required("LAYER")?,
                style: given("STYLE").unwrap_or(STYLE),
                format: format_of(required("FORMAT")?),
                matrix_set: required("TILEMATRIXSET")?,
                matrix: required("TILEMATRIX")?,
                row: required("TILEROW")?,
                column: required("TILECOL")?,
                dimensions: text,
            };
            wanted.serve(node, &request.headers).await
        }
        other => {
            let locator = if other == "getfeatureinfo" { "GetFeatureInfo" } else { "REQUEST" };
            let exception =
                Exception::new("OperationNotSupported", locator, "REQUEST must be GetCapabilities or GetTile");
            Err(Exception { status: StatusCode::NOT_IMPLEMENTED, ..exception })
        }
    }
}

fn format_of(media_type: &str) -> Option<TileFormat> {
    match media_type.split(';').next()?.trim().to_ascii_lowercase().as_str() {
        "application/x-protobuf" | "application/vnd.mapbox-vector-tile" => Some(TileFormat::Pbf),
        other => TileFormat::from_extension(other.trim_start_matches("image/")),
    }
}

pub(super) async fn rest(State(node): State<Arc<Node>>, request: Request) -> Response {
    answer_rest(&node, &request.into_parts().0).await.unwrap_or_else(|mut exception| {
        // Here the parameters make up a resource's name, so a wrong one names nothing.
        if exception.status == StatusCode::BAD_REQUEST {
            exception.status = StatusCode::NOT_FOUND;
        }
        exception.report()
    })
}

async fn answer_rest(node: &Arc<Node>, request: &Parts) -> Result<Response, Exception> {
    let decoded: Vec<_> =
        request.uri.path().split('/').skip(2).map(|segment| percent_decode_str(segment).decode_utf8_lossy()).collect();
    match decoded.iter().map(AsRef::as_ref).collect::<Vec<&str>>()[..] {
        [VERSION, "WMTSCapabilities.xml"] => Ok(capabilities::answer(node, &request.headers).await),
        [VERSION, layer, style, ref values @ .., matrix_set, matrix, row, file] => {
            let (column, extension) = file.rsplit_once('.').unwrap_or((file, ""));
            let format = TileFormat::from_extension(extension);
            let dimensions = &dimensions_query(node, layer, values, request.uri.query().unwrap_or_default())?;
            GetTile { layer, style, format, matrix_set, matrix, row, column, dimensions }
                .serve(node, &request.headers)
                .await
        }
        _ => {
            Err(Exception::unlocated(StatusCode::NOT_FOUND, "the capabilities are at /wmts/1.0.0/WMTSCapabilities.xml"))
        }
    }
}

/// Adds the values in a path, which has one for each dimension or none at all, to a query string.
fn dimensions_query(node: &Node, layer: &str, values: &[&str], query: &str) -> Result<String, Exception> {
    let view = node.view.load();
    let declared = &view.layer(layer).ok_or(Refusal::Layer)?.settings.dimensions;
    let mut query = form_urlencoded::Serializer::new(query.to_owned());
    match (&declared[..], values.len()) {
        (_, 0) => &mut query,
        // Clients leave the slash in a period such as 2026-01/2026-02 unescaped.
        ([only], _) => query.append_pair(&only.name, &values.join("/")),
        (_, count) if count == declared.len() => {
            query.extend_pairs(declared.iter().map(|dimension| &dimension.name).zip(values))
        }
        _ => {
            let text = format!("the path must have a value for each of the layer's {} dimensions", declared.len());
            return Err(Exception::unlocated(StatusCode::NOT_FOUND, text));
        }
    };
    Ok(query.finish())
}

impl GetTile<'_> {
    async fn serve(self, node: &Arc<Node>, headers: &HeaderMap) -> Result<Response, Exception> {
        if !self.style.is_empty() && !self.style.eq_ignore_ascii_case(STYLE) {
            return Err(Exception::invalid("STYLE", "must be default"));
        }
        // Addresses written for GeoWebCache put the set's name before the level.
        let level = self.matrix.rsplit_once(':').map_or(self.matrix, |(_, level)| level);
        let coord = tile::coord([level, self.column, self.row]).map_err(|place| {
            Exception::invalid(["TILEMATRIX", "TILECOL", "TILEROW"][place], "must be a whole number, 0 or more")
        })?;
        let request = TileRequest {
            layer: self.layer,
            grid: Some(self.matrix_set),
            coord,
            is_from_south: false,
            is_retina: false,
            format: self.format,
            query: self.dimensions,
        };
        Ok(tile::serve(node, request, headers).await?)
    }
}

impl From<Refusal> for Exception {
    fn from(refusal: Refusal) -> Self {
        let out_of_range = |name: &str, z: u8, range: &std::ops::RangeInclusive<u32>| {
            let text = format!("in matrix {z}, {name} must be from {} to {}", range.start(), range.end());
            Self::new("TileOutOfRange", name, text)
        };
        match &refusal {
            Refusal::Layer => Self::invalid("LAYER", "must be one that the capabilities list"),
            Refusal::Grid => Self::invalid("TILEMATRIXSET", "must be one that the capabilities list for the layer"),
            Refusal::Format(format) => Self::invalid("FORMAT", &format!("must be {}", format.media_type())),
            Refusal::Zoom(first, last) => Self::invalid("TILEMATRIX", &format!("must be from {first} to {last}")),
            Refusal::Column(level) => out_of_range("TILECOL", level.z, &level.columns),
            Refusal::Row(level) => out_of_range("TILEROW", level.z, &level.rows),
            Refusal::Dimension(invalid) => Self::invalid(&invalid.name, invalid.cause),
            Refusal::Retina | Refusal::NotFromSouth | Refusal::Failed(_) => {
                Self { retry_after: refusal.retry_after(), ..Self::unlocated(refusal.status(), refusal.to_string()) }
            }
        }
    }
}

impl Exception {
    fn new(code: &'static str, locator: &str, text: impl Into<String>) -> Self {
        Self {
            status: StatusCode::BAD_REQUEST,
            code,
            locator: Some(locator.into()),
            text: text.into(),
            retry_after: None,
        }
    }

    fn invalid(parameter: &str, cause: &str) -> Self {
        Self::new("InvalidParameterValue", parameter, format!("{parameter} {cause}"))
    }

    fn unlocated(status: StatusCode, text: impl Into<String>) -> Self {
        Self { status, code: "NoApplicableCode", locator: None, text: text.into(), retry_after: None }
    }

    fn report(&self) -> Response {
        let mut attributes = vec![("exceptionCode", self.code)];
        attributes.extend(self.locator.as_deref().map(|locator| ("locator", locator)));
        let response = xml::error(self.status, |xml| {
            xml.element("ExceptionReport", &[("xmlns", OWS), ("version", VERSION), ("xml:lang", "en")], |xml| {
                xml.element("Exception", &attributes, |xml| xml.text("ExceptionText", &self.text));
            });
        });
        reply::retry_after(response, self.retry_after)
    }
}
