//! Accepts connections, within bounds, and lets them finish at shutdown.

use std::{convert::Infallible, sync::Arc, time::Duration};

use axum::{extract::Request, response::Response};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    server::graceful::GracefulShutdown,
};
use tokio::{net::TcpListener, sync::Semaphore};
use tokio_io_timeout::TimeoutWriter;
use tokio_util::sync::CancellationToken;

/// On each port. Further clients wait in the kernel's queue.
const MAX_CONNECTIONS: usize = 16_384;
/// A request's line and headers.
const MAX_HEAD_BYTES: usize = 64 << 10;
/// Above the 60 s for which most load balancers keep a connection, so that they close it first.
const IDLE_TIMEOUT: Duration = Duration::from_secs(75);
/// A client that takes nothing of its reply for this long is cut off.
const STALL_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) async fn serve<F>(
    listener: TcpListener,
    answer: impl Fn(Request<Incoming>) -> F + Clone + Send + 'static,
    stop: &CancellationToken,
) where
    F: Future<Output = Response> + Send + 'static,
{
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT).max_buf_size(MAX_HEAD_BYTES);
    let (room, shutdown) = (Arc::new(Semaphore::new(MAX_CONNECTIONS)), GracefulShutdown::new());
    let accept = || async { (room.clone().acquire_owned().await, listener.accept().await) };
    while let Some((place, accepted)) = stop.run_until_cancelled(accept()).await {
        let stream = match accepted {
            Ok((stream, _)) => stream,
            Err(error) => {
                // Most often the process is out of file descriptors, which only time mends.
                tracing::warn!(%error, "a connection could not be accepted");
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let _ = stream.set_nodelay(true);
        let mut stream = TimeoutWriter::new(stream);
        stream.set_timeout(Some(STALL_TIMEOUT));
        let answer = answer.clone();
        let service = service_fn(move |request| futures::FutureExt::map(answer(request), Ok::<_, Infallible>));
        let connection = shutdown.watch(http.serve_connection(TokioIo::new(Box::pin(stream)), service));
        tokio::spawn(async move {
            // Clients hang up all the time, and that is no news.
            let _ = connection.await;
            drop(place);
        });
    }
    drop(listener);
    shutdown.shutdown().await;
}

/// Hands a request to an axum router.
pub(super) async fn route(router: axum::Router, request: Request<Incoming>) -> Response {
    let service = hyper_util::service::TowerToHyperService::new(router);
    let Ok(response) = hyper::service::Service::call(&service, request).await;
    response
}
