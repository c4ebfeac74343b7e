//! The tile port: what holds for all its replies, and which handler gets a request.

use std::sync::Arc;

use axum::{
    Router,
    extract::Request,
    http::{HeaderValue, Method, StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};

use super::{catalog, reply, server, tilejson, tms, wms, wmts, xyz};
use crate::{node::Node, page};

const METHODS: &str = "GET, HEAD, OPTIONS";

pub(crate) struct TilePort {
    node: Arc<Node>,
    /// All but XYZ tiles, which are too many to send through a router.
    router: Router,
}

impl TilePort {
    pub fn new(node: Arc<Node>) -> Self {
        let not_found = || async { reply::error(StatusCode::NOT_FOUND, xyz::PATH_HELP) };
        let router = catalog::routes()
            .route("/tiles/{file}", get(tilejson::answer))
            .route("/tms", get(tms::answer))
            .route("/tms/", get(tms::answer))
            .route("/tms/{*path}", get(tms::answer))
            .route("/wmts", get(wmts::key_value))
            .route("/wmts/", get(wmts::key_value))
            .route("/wmts/{*path}", get(wmts::rest))
            .route("/wms", get(wms::answer))
            .route("/wms/", get(wms::answer))
            .merge(page::routes())
            .fallback(not_found)
            .with_state(node.clone());
        Self { node, router }
    }
}

impl server::Port for TilePort {
    /// No route reads a body. A small one gets the answer that says so.
    const MAX_BODY_BYTES: usize = 64 << 10;

    async fn answer(&self, request: Request) -> Response {
        let tile_path = request.uri().path().strip_prefix("/tiles/").filter(|path| path.contains('/'));
        match (request.method(), tile_path) {
            (&Method::GET | &Method::HEAD, Some(path)) => {
                xyz::tile(&self.node, path, request.uri().query().unwrap_or_default(), request.headers()).await
            }
            (&Method::GET | &Method::HEAD, None) => Box::pin(server::route(self.router.clone(), request)).await,
            (&Method::OPTIONS, _) => preflight(),
            _ => ([(header::ALLOW, METHODS)], reply::error(StatusCode::METHOD_NOT_ALLOWED, "tiles can only be read"))
                .into_response(),
        }
    }

    fn finish(&self, response: &mut Response) {
        // With or without `Origin`, so that a cache downstream never keeps a reply that lacks them.
        let headers = response.headers_mut();
        headers.insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, const { HeaderValue::from_static("*") });
        headers.insert(
            header::ACCESS_CONTROL_EXPOSE_HEADERS,
            const { HeaderValue::from_static("ETag, X-Cache, X-Cache-Node") },
        );
        if self.node.is_draining() {
            // The client's next connection goes to a node that stays.
            headers.insert(header::CONNECTION, const { HeaderValue::from_static("close") });
        }
    }
}

fn preflight() -> Response {
    let headers = [
        (header::ALLOW, METHODS),
        (header::ACCESS_CONTROL_ALLOW_METHODS, METHODS),
        // The wildcard does not cover `Authorization`, which a gateway in front may want.
        (header::ACCESS_CONTROL_ALLOW_HEADERS, "*, Authorization"),
        (header::ACCESS_CONTROL_MAX_AGE, "86400"),
    ];
    (StatusCode::NO_CONTENT, headers).into_response()
}
