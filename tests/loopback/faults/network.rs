//! A relay in front of each node's admin port, which can cut any link in one direction.
//!
//! Nothing in a peer's request names its sender. So each node gets a token of its own, which
//! differs in the last character, and the relay puts the receiver's in its place.

use std::{
    io,
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::Instant,
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::{Notify, watch},
    task::JoinSet,
};
use tokio_util::task::AbortOnDropHandle;

use super::NODES;
use crate::support::TOKEN;

/// What a peer's request can be for, by the start of its path, leaving out what no client waits behind.
pub const ERRANDS: [&str; 5] = ["/v1/tiles/home", "/v1/tiles/stored", "/v1/recall", TURNS, "/v1/prefetch"];
pub const TURNS: &str = "/v1/turns";
const HEARTBEAT: &str = "/v1/heartbeat";

/// What becomes of the connections that one node opens to another. Bytes are held back and not
/// dropped, as TCP delivers them once the network is whole again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Link {
    #[default]
    Whole,
    Silent,
    /// Requests arrive and are acted on.
    NoReplies,
}

/// By sender, then receiver.
pub type Links = [[Link; NODES]; NODES];

#[derive(Clone, Copy, Debug)]
pub struct Call {
    pub at: Instant,
    pub to: usize,
    pub errand: &'static str,
}

#[derive(Default)]
pub struct Network {
    pub links: watch::Sender<Links>,
    pub calls: Mutex<Vec<Call>>,
    /// Fires as a node's answer to a heartbeat passes.
    pub has_answered: [Notify; NODES],
}

pub fn token_of(node: usize) -> String {
    format!("{}{node}", token_stem())
}

fn token_stem() -> &'static str {
    &TOKEN[..TOKEN.len() - 1]
}

impl Network {
    /// Dropping the result breaks every connection, as the node's death would.
    pub async fn relay(self: &Arc<Self>, to: usize, front: SocketAddr, back: SocketAddr) -> AbortOnDropHandle<()> {
        let (network, listener) = (self.clone(), TcpListener::bind(front).await.unwrap());
        AbortOnDropHandle::new(tokio::spawn(async move {
            let mut connections = JoinSet::new();
            loop {
                let (caller, _) = listener.accept().await.unwrap();
                connections.spawn(network.clone().carry(caller, to, back));
                while connections.try_join_next().is_some() {}
            }
        }))
    }

    async fn carry(self: Arc<Self>, mut caller: TcpStream, to: usize, back: SocketAddr) -> io::Result<()> {
        let mut node = TcpStream::connect(back).await?;
        caller.set_nodelay(true)?;
        node.set_nodelay(true)?;
        let (mut request, mut reply) = (vec![0; 16 << 10], vec![0; 16 << 10]);
        let (mut tokens, mut is_heartbeat) = (TokenSwap::default(), false);
        loop {
            tokio::select! {
                length = caller.read(&mut request) => {
                    let bytes = &mut request[..length?];
                    tokens.swap(bytes, to);
                    let path = bytes.strip_prefix(b"GET ").or_else(|| bytes.strip_prefix(b"POST "));
                    if let Some(path) = path.filter(|_| tokens.sender.is_some()) {
                        is_heartbeat = path.starts_with(HEARTBEAT.as_bytes());
                        let errand = ERRANDS.into_iter().find(|errand| path.starts_with(errand.as_bytes()));
                        self.calls.lock().unwrap().extend(errand.map(|errand| Call { at: Instant::now(), to, errand }));
                    }
                    self.wait_for(tokens.sender, to, |link| link != Link::Silent).await;
                    if bytes.is_empty() {
                        return Ok(());
                    }
                    node.write_all(bytes).await?;
                }
                length = node.read(&mut reply) => {
                    let bytes = &reply[..length?];
                    self.wait_for(tokens.sender, to, |link| link == Link::Whole).await;
                    if bytes.is_empty() {
                        return Ok(());
                    }
                    caller.write_all(bytes).await?;
                    if is_heartbeat {
                        self.has_answered[to].notify_waiters();
                    }
                }
            }
        }
    }

    /// The test's own calls have no sender, and always pass.
    async fn wait_for(&self, sender: Option<usize>, to: usize, passes: fn(Link) -> bool) {
        if let Some(from) = sender {
            self.links.subscribe().wait_for(|links| passes(links[from][to])).await.unwrap();
        }
    }
}

/// Follows one connection, in which a token may straddle two reads.
#[derive(Default)]
struct TokenSwap {
    matched: usize,
    sender: Option<usize>,
}

impl TokenSwap {
    fn swap(&mut self, bytes: &mut [u8], to: usize) {
        let stem = token_stem().as_bytes();
        for byte in bytes {
            if self.matched == stem.len() {
                self.sender = byte.is_ascii_digit().then(|| usize::from(*byte - b'0'));
                (*byte, self.matched) = (b'0' + to as u8, 0);
            } else {
                self.matched = if *byte == stem[self.matched] { self.matched + 1 } else { 0 };
            }
        }
    }
}
