//! Serves a connection with hyper, from a request that has a body or is otherwise out of the ordinary.

use std::{convert::Infallible, io::Cursor, pin::pin, sync::Arc};

use axum::{
    body::{Body, HttpBody},
    extract::Request,
    http::{HeaderValue, header},
    response::Response,
};
use futures::TryStreamExt;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::{io::AsyncReadExt, net::TcpStream};

use super::{
    Port,
    head::{MAX_HEAD_BYTES, Oversized},
    seats::{Phase, Seat},
};

/// What hyper may hold for one request.
const BUFFER_BYTES: usize = 2 * MAX_HEAD_BYTES;

/// `input` is what has been read of the stream.
pub(super) async fn serve(input: Vec<u8>, stream: &mut TcpStream, port: Arc<impl Port>, seat: Arc<Seat>) {
    seat.enter(Phase::Receiving);
    let (reader, writer) = stream.split();
    let stream = TokioIo::new(tokio::io::join(Cursor::new(input).chain(reader), writer));
    let service = service_fn(|request| answer(request, port.clone(), seat.clone()));
    let connection =
        http1::Builder::new().header_read_timeout(None).max_buf_size(MAX_HEAD_BYTES).serve_connection(stream, service);
    let mut connection = pin!(connection);
    tokio::select! {
        _ = &mut connection => return,
        () = seat.closing() => connection.as_mut().graceful_shutdown(),
    }
    let _ = connection.await;
}

async fn answer<P: Port>(request: Request<Incoming>, port: Arc<P>, seat: Arc<Seat>) -> Result<Response, Infallible> {
    let is_trusted = port.trusts(request.headers());
    let url_bytes = request.uri().path_and_query().map_or(0, |url| url.as_str().len());
    let mut response = if let Err(oversized) = Oversized::check_url(url_bytes) {
        oversized.reply()
    } else if request.body().size_hint().lower() > P::MAX_BODY_BYTES as u64 {
        Oversized::Body(P::MAX_BODY_BYTES).reply()
    } else if is_trusted {
        port.answer(request.map(|body| paced(body, &seat))).await
    } else if let Some(_waiting) = seat.wait(BUFFER_BYTES) {
        port.answer(request.map(|_| Body::empty())).await
    } else {
        super::crowded()
    };
    port.finish(&mut response);
    if is_trusted {
        seat.enter(Phase::Delegated);
    } else {
        response.headers_mut().insert(header::CONNECTION, const { HeaderValue::from_static("close") });
        seat.enter(Phase::Sending);
        seat.hold_request(BUFFER_BYTES);
        seat.hold_reply(response.body().size_hint().lower() as usize, response.extensions_mut().remove());
    }
    Ok(response)
}

/// The client must keep pace until the handler is done with the body.
fn paced(body: Incoming, seat: &Arc<Seat>) -> Body {
    struct Upload(Arc<Seat>);

    impl Drop for Upload {
        fn drop(&mut self) {
            self.0.enter(Phase::Answering);
        }
    }

    seat.enter(Phase::Receiving);
    let upload = Upload(seat.clone());
    Body::from_stream(Body::new(body).into_data_stream().inspect_ok(move |chunk| {
        let Upload(seat) = &upload;
        seat.credit(chunk.len());
    }))
}
