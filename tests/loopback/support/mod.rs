//! What the loopback tests share.

pub mod archives;
pub mod pods;
mod program;
mod source;
mod tiles;
mod wms;

use std::{
    net::SocketAddr,
    time::{Duration, Instant},
};

use tokio::net::TcpSocket;

pub use self::{program::*, source::*, tiles::*, wms::*};

/// Polls until `check` holds. The limit is generous, since it is there only to end a failing test.
pub async fn eventually(what: &str, mut check: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_mins(1);
    while !check().await {
        assert!(Instant::now() < deadline, "never happened: {what}");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

/// The limit is there only to end a failing test.
pub async fn within_a_minute<T>(what: &str, work: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_mins(1), work).await.unwrap_or_else(|_| panic!("never ended: {what}"))
}

/// An address that refuses connections. While the socket is kept, no other test's server can take it.
pub fn closed_port() -> (SocketAddr, TcpSocket) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    (socket.local_addr().unwrap(), socket)
}
