//! Accepts connections, within bounds, and lets them finish at shutdown.
//!
//! Requests with no body, which are nearly all, are read and answered by [`connection`]. It takes less CPU than
//! hyper, and an idle connection holds no buffer. Any other request takes its connection to hyper.

mod connection;
mod delegate;
mod head;
mod seats;

use std::{sync::Arc, time::Duration};

use axum::{
    extract::Request,
    http::{HeaderMap, StatusCode},
    response::Response,
};
use tokio::{
    net::{TcpListener, TcpStream},
    time::sleep,
};
use tokio_util::sync::CancellationToken;

use self::seats::Seats;
use super::reply;

const PAUSE: Duration = Duration::from_millis(20);

pub(crate) trait Port: Send + Sync + 'static {
    /// A request that announces more is refused unread.
    const MAX_BODY_BYTES: usize;

    fn answer(&self, request: Request) -> impl Future<Output = Response> + Send;

    /// Whether the sender's bodies are read. Others' are ignored, and end their connections.
    fn trusts(&self, _request: &HeaderMap) -> bool {
        false
    }

    /// Adds what all the port's replies have, the server's own refusals too.
    fn finish(&self, _response: &mut Response) {}
}

pub(crate) async fn serve(listener: TcpListener, port: impl Port, stop: &CancellationToken) {
    let (port, seats) = (Arc::new(port), Seats::new());
    let accept = async {
        loop {
            match listener.accept().await {
                Ok((stream, _)) => {
                    while seats.is_full() {
                        seats.close_the_longest_quiet();
                        // Their files are free once their tasks have run.
                        sleep(Duration::from_millis(1)).await;
                    }
                    tune(&stream);
                    seats.spawn(|seat| connection::run(stream, port.clone(), seat));
                }
                Err(error) => {
                    // Most often the process is out of file descriptors.
                    tracing::warn!(%error, "a connection could not be accepted");
                    seats.close_the_longest_quiet();
                    sleep(5 * PAUSE).await;
                }
            }
        }
    };
    stop.run_until_cancelled(async { tokio::join!(accept, seats.keep_order()) }).await;
    drop(listener);
    while !seats.close_for_good() {
        sleep(PAUSE).await;
    }
}

fn tune(stream: &TcpStream) {
    let _ = stream.set_nodelay(true);
    // Or the kernel takes megabytes for a client that does not read, and they count against the pod's limit.
    #[cfg(target_os = "linux")]
    let _ = socket2::SockRef::from(stream).set_tcp_notsent_lowat(seats::UNSENT_BYTES as u32);
}

fn crowded() -> Response {
    reply::error(StatusCode::SERVICE_UNAVAILABLE, "too many requests are waiting")
}

/// Hands a request to an axum router.
pub(super) async fn route(router: axum::Router, request: Request) -> Response {
    let service = hyper_util::service::TowerToHyperService::new(router);
    let Ok(response) = hyper::service::Service::call(&service, request).await;
    response
}
