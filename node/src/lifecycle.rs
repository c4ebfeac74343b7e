//! Starting and stopping a node.

use std::{
    io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    path::PathBuf,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use tilefleet_core::{TOKEN_VARIABLE, settings::Settings, spec::TileFormat};
use tokio::{
    net::{TcpListener, TcpSocket},
    time::sleep,
};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use crate::{
    DiskOptions, PurgeSource, Roster,
    http::{admin::AdminPort, public::TilePort, server},
    node::Node,
};

const BACKLOG: u32 = 4096;
/// How long requests under way, and the hand-over, get once the tile port closes.
const FINISH_TIMEOUT: Duration = Duration::from_secs(20);

pub struct NodeOptions {
    /// The node's identity in the cluster.
    pub name: String,
    pub pool: String,
    /// Bytes of memory for tiles. It is not read from the settings, which may be ahead of the pod's limit.
    pub capacity: u64,
    pub disk: Option<DiskOptions>,
    pub token: String,
    /// What to serve until a plan arrives.
    pub settings: Settings,
    pub purges: PurgeSource,
    pub listen: SocketAddr,
    pub admin_listen: SocketAddr,
    /// The address at which peers reach this node. Default: that of `admin_listen`.
    pub advertise: Option<IpAddr>,
    /// A `host:port` that resolves to the admin ports of all nodes. Without it, the node waits for a plan.
    pub peers: Option<String>,
    /// Shows these nodes' figures on the map page, to anyone.
    pub roster: Option<Roster>,
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("cannot listen on {address} (--listen and --admin-listen choose the addresses)")]
    Listen { address: SocketAddr, source: io::Error },
    #[error("the node's name must be printable text")]
    Name,
    #[error("{TOKEN_VARIABLE} must be printable ASCII with no spaces, and not empty")]
    Token,
    #[error("another process is using {}; give each a --data-dir of its own", .0.display())]
    FolderTaken(PathBuf),
    #[error("cannot start the disk's thread")]
    Thread(#[source] io::Error),
    #[error("cannot set up an HTTP client")]
    Client(#[from] reqwest::Error),
}

/// A node at work. Dropping it closes its ports at once.
pub struct RunningNode {
    node: Arc<Node>,
    tiles: SocketAddr,
    /// Fires once a closing node has no request and no fetch left.
    quiet: CancellationToken,
    close_admin: CancellationToken,
    task: AbortOnDropHandle<()>,
}

impl RunningNode {
    /// Binds both ports and starts the node on the current tokio runtime.
    pub fn start(mut options: NodeOptions) -> Result<Self, StartError> {
        let (tile_listener, tiles) = listen(options.listen)?;
        let (admin_listener, admin) = listen(options.admin_listen)?;
        let admin = SocketAddr::new(options.advertise.unwrap_or(admin.ip()), admin.port());
        let peers = options.peers.take();
        let node = Node::new(options, admin)?;
        let (quiet, close_admin) = (CancellationToken::new(), CancellationToken::new());
        let task =
            tokio::spawn(run(node.clone(), tile_listener, admin_listener, peers, [quiet.clone(), close_admin.clone()]));
        Ok(Self { node, tiles, quiet, close_admin, task: AbortOnDropHandle::new(task) })
    }

    pub fn name(&self) -> &str {
        &self.node.name
    }

    pub fn pool(&self) -> &str {
        &self.node.pool
    }

    pub fn tiles(&self) -> SocketAddr {
        self.tiles
    }

    pub fn admin(&self) -> SocketAddr {
        self.node.address
    }

    pub async fn ready(&self) {
        self.node.joined.cancelled().await;
    }

    /// The format in which a layer is served, or why its archive cannot be.
    pub async fn format_of(&self, layer: &str) -> Result<TileFormat, String> {
        let layer = self.node.view.load().layer(layer).cloned().ok_or("there is no such layer")?;
        self.node.offer(&layer).await.map(|offer| offer.format).map_err(|failure| failure.to_string())
    }

    /// Turns unready, serves on for `delay` while load balancers notice, and finishes its requests.
    /// Meanwhile it hands its tiles to the nodes that stay.
    pub async fn leave(self, delay: Duration) {
        let node = self.node.clone();
        node.draining.store(true, Relaxed);
        let is_quiet = async {
            sleep(delay).await;
            node.closing.cancel();
            self.quiet.cancelled().await;
        };
        let leaving = async {
            node.hand_over(is_quiet).await;
            self.close_admin.cancel();
            self.task.await
        };
        if tokio::time::timeout(delay + FINISH_TIMEOUT, leaving).await.is_err() {
            tracing::warn!(node = node.name, "out of time to finish requests and hand over");
        }
        node.close_disk().await;
    }

    /// Finishes its requests and hands nothing over, for when the whole cluster stops.
    pub async fn stop(self) {
        self.node.draining.store(true, Relaxed);
        self.node.closing.cancel();
        let stopping = async {
            self.quiet.cancelled().await;
            self.close_admin.cancel();
            self.task.await
        };
        let _ = tokio::time::timeout(FINISH_TIMEOUT, stopping).await;
        self.node.close_disk().await;
    }
}

async fn run(
    node: Arc<Node>,
    tiles: TcpListener,
    admin: TcpListener,
    peers: Option<String>,
    [quiet, close_admin]: [CancellationToken; 2],
) {
    let (tile_port, admin_port) = (TilePort::new(node.clone()), AdminPort::new(node.clone()));
    let serve_tiles = async {
        // Early clients wait in the kernel's queue, so that none is answered from outside the cluster's cache.
        node.closing.run_until_cancelled(node.joined.cancelled()).await;
        server::serve(tiles, tile_port, &node.closing).await;
        // Peers wait on these fetches only while their heartbeats are answered.
        while !node.flights.is_empty() {
            sleep(Duration::from_millis(20)).await;
        }
        quiet.cancel();
    };
    let serve_admin = server::serve(admin, admin_port, &close_admin);
    // A node that joined before its disk was open would send what that holds to the source.
    let join = async {
        node.wait_for_disk().await;
        node.join(peers.as_deref()).await;
    };
    let upkeep = async {
        tokio::join!(
            join,
            node.keep_disk(),
            node.watch_peers(),
            node.follow_plans(),
            node.follow_purges(),
            node.traffic.measure_load(),
            node.keep_limits(),
            node.prefetch()
        )
    };
    tokio::select! {
        _ = async { tokio::join!(serve_tiles, serve_admin) } => {}
        _ = upkeep => {}
        () = node.watch_archives() => {}
    }
}

/// The listener, and an address at which this machine reaches it.
fn listen(address: SocketAddr) -> Result<(TcpListener, SocketAddr), StartError> {
    let bind = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(address)?;
        let mut bound = socket.local_addr()?;
        if bound.ip().is_unspecified() {
            bound.set_ip(if bound.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() });
        }
        Ok((socket.listen(BACKLOG)?, bound))
    };
    bind().map_err(|source| StartError::Listen { address, source })
}
