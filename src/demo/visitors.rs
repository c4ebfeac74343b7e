//! Simulated people who use the demo's map over HTTP, as browsers behind a load balancer would.

use std::{net::SocketAddr, time::Duration};

use tilefleet_sim::workload::{Shape, Workload};
use tokio::{
    task::JoinSet,
    time::{Instant, sleep_until},
};

/// Short of the map's own, so that a few visitors meet on the same tiles as a real crowd does, and
/// so that the person who watches can zoom in on tiles that nobody has asked for.
const MAX_ZOOM: u8 = 6;
/// On a slow machine, visitors give up on tiles, and do not queue ahead of the person who watches.
const MOST_WAITING: usize = 32;
/// Several planning windows, so that copies are seen to come and go.
const CROWD_STAY: Duration = Duration::from_secs(20);
/// Requests that are this late, as after a laptop's sleep, are not made up for.
const TOO_LATE: Duration = Duration::from_secs(1);

/// Asks the nodes in turn for `rate` tiles a second, without end.
pub async fn roam(nodes: Vec<SocketAddr>, layer: &str, rate: u32) -> anyhow::Result<()> {
    if rate == 0 {
        return std::future::pending().await;
    }
    // These are loopback addresses, whatever proxy the environment names.
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(Duration::from_secs(30)).build()?;
    let shape = Shape { rate: rate.into(), max_zoom: MAX_ZOOM, crowd_stay: CROWD_STAY, ..Shape::default() };
    let (start, mut waiting) = (Instant::now(), JoinSet::new());
    for (request, node) in Workload::Shifting.shaped_requests(1, shape).zip(nodes.iter().cycle()) {
        let due = start + Duration::from_millis(request.at);
        sleep_until(due).await;
        while waiting.try_join_next().is_some() {}
        if waiting.len() < MOST_WAITING && due.elapsed() < TOO_LATE {
            let reply = client.get(format!("http://{node}/tiles/{layer}/{}.png", request.coord)).send();
            // A failure is the node's to log; the visitor just moves on.
            waiting.spawn(async { reply.await?.bytes().await.map(drop) });
        }
    }
    Ok(())
}
