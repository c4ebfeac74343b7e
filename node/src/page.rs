//! The map page, compiled into the program so that it needs no internet access.

use std::io::Read;

use axum::{
    Router,
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};
use bytes::Bytes;
use flate2::read::GzDecoder;
use xxhash_rust::xxh3::xxh3_64;

use crate::http::reply::{accepts_gzip, is_held};

/// Layer names, attributions and tiles are other people's input; the page runs only its own files.
const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'self'";

const SCRIPT: &str = "text/javascript; charset=utf-8";

/// Path, media type and content.
const FILES: [(&str, &str, &[u8]); 12] = [
    ("/", "text/html; charset=utf-8", include_bytes!("../page/index.html")),
    ("/page/style.css", "text/css; charset=utf-8", include_bytes!("../page/style.css")),
    ("/page/icon.svg", "image/svg+xml", include_bytes!("../page/icon.svg")),
    ("/page/main.js", SCRIPT, include_bytes!("../page/main.js")),
    ("/page/addresses.js", SCRIPT, include_bytes!("../page/addresses.js")),
    ("/page/colours.js", SCRIPT, include_bytes!("../page/colours.js")),
    ("/page/dom.js", SCRIPT, include_bytes!("../page/dom.js")),
    ("/page/fleet.js", SCRIPT, include_bytes!("../page/fleet.js")),
    ("/page/preview.js", SCRIPT, include_bytes!("../page/preview.js")),
    ("/page/tint.js", SCRIPT, include_bytes!("../page/tint.js")),
    ("/page/ol.js", SCRIPT, include_bytes!("../page/vendor/ol.js.gz")),
    ("/page/licenses.txt", "text/plain; charset=utf-8", include_bytes!("../page/vendor/LICENSES.txt")),
];

pub(crate) fn routes<S: Clone + Send + Sync + 'static>() -> Router<S> {
    FILES.into_iter().fold(Router::new(), |router, (path, media_type, content)| {
        let file = File::new(media_type, content);
        router.route(path, get(async move |request: HeaderMap| file.reply(&request)))
    })
}

#[derive(Clone)]
struct File {
    media_type: &'static str,
    etag: String,
    plain: Bytes,
    gzipped: Option<Bytes>,
}

impl File {
    fn new(media_type: &'static str, content: &'static [u8]) -> Self {
        // Weak, because both encodings share it.
        let etag = format!("W/\"{:016x}\"", xxh3_64(content));
        let mut unpacked = Vec::new();
        match GzDecoder::new(content).read_to_end(&mut unpacked) {
            Ok(_) => Self { media_type, etag, plain: unpacked.into(), gzipped: Some(content.into()) },
            Err(_) => Self { media_type, etag, plain: content.into(), gzipped: None },
        }
    }

    fn reply(&self, request: &HeaderMap) -> Response {
        let headers = [
            (header::CONTENT_TYPE, self.media_type),
            (header::ETAG, &self.etag),
            // Browsers ask each time, so an upgrade never mixes old files with new ones.
            (header::CACHE_CONTROL, "no-cache"),
            (header::VARY, "Accept-Encoding"),
            (header::CONTENT_SECURITY_POLICY, CONTENT_SECURITY_POLICY),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        ];
        match &self.gzipped {
            _ if is_held(request, self.etag.trim_start_matches("W/").as_bytes()) => {
                (StatusCode::NOT_MODIFIED, headers).into_response()
            }
            Some(gzipped) if accepts_gzip(request) => {
                (headers, [(header::CONTENT_ENCODING, "gzip")], gzipped.clone()).into_response()
            }
            _ => (headers, self.plain.clone()).into_response(),
        }
    }
}
