//! The load on one node, which checks every reply, and the control request beside it.

use std::{
    ops::RangeInclusive,
    sync::{
        Arc, Mutex,
        atomic::{AtomicI64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use tokio::{
    sync::{Notify, Semaphore},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::task::AbortOnDropHandle;

use super::{
    journal::{Journal, Outcome, Visit},
    setting,
    source::tile_at,
};
use crate::support::{Node, Reply};

/// Each as often as it stands here. `ahead` prefetches, `limited` is under `sourceLimits`, and
/// `pooled` has only two of the nodes as homes.
const MIX: [&str; 8] = ["plain", "plain", "vector", "limited", "limited", "pooled", "pooled", "ahead"];
pub const HOT_TILES: u32 = 12;
const MOST_UNDER_WAY: u32 = 128;
const CONTROL_PACE: Duration = Duration::from_millis(100);
/// What a control request takes on a machine with nothing else to do, at most.
const CONTROL_TIME: Duration = Duration::from_millis(10);

pub fn hot_tile(index: u32) -> String {
    format!("8/{}/0", 4 * index)
}

pub struct Visitors {
    index: usize,
    node: Node,
    client: reqwest::Client,
    journal: Arc<Mutex<Journal>>,
    /// The generation of the source that the node is known to have taken up.
    pub generation: AtomicI64,
    room: Arc<Semaphore>,
    /// Sends many requests at once.
    pub rush: Notify,
}

impl Visitors {
    pub fn new(index: usize, node: Node, journal: Arc<Mutex<Journal>>, generation: i64) -> Arc<Self> {
        let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(Duration::from_mins(1));
        let (client, room) = (client.build().unwrap(), Arc::new(Semaphore::new(MOST_UNDER_WAY as usize)));
        Arc::new(Self { index, node, client, journal, generation: generation.into(), room, rush: Notify::new() })
    }

    /// Requests go out by the clock, so that those which are stuck hold back no others. Dropping the
    /// result hangs up on all that is under way.
    pub fn start_load(self: &Arc<Self>, seed: u64) -> AbortOnDropHandle<()> {
        let (visitors, mut dice) = (self.clone(), Xoshiro256PlusPlus::seed_from_u64(seed));
        let rate = setting("TILEFLEET_FAULT_RATE", 40) as u32;
        let (gap, rush) = (Duration::from_secs(1) / rate, (rate * 3 / 5).max(10));
        AbortOnDropHandle::new(tokio::spawn(async move {
            let mut visits = JoinSet::new();
            loop {
                let count = timeout(gap, visitors.rush.notified()).await.map_or(1, |()| rush);
                for _ in 0..count {
                    let place = visitors.room.clone().acquire_owned().await.unwrap();
                    let tile = match dice.random_range(0..3) {
                        0 => hot_tile(dice.random_range(0..HOT_TILES)),
                        1 => format!("9/{}/0", dice.random_range(0..64)),
                        _ => format!("18/{}/{}", dice.random_range(0..1 << 18), dice.random_range(0..1 << 18)),
                    };
                    let visit = visitors.clone().visit(MIX[dice.random_range(0..MIX.len())], tile);
                    visits.spawn(async move { (visit.await, drop(place)) });
                }
                while let Some(visit) = visits.try_join_next() {
                    visit.unwrap();
                }
            }
        }))
    }

    /// Waits for the requests that are under way.
    pub async fn finish(&self) {
        drop(self.room.acquire_many(MOST_UNDER_WAY).await);
    }

    async fn visit(self: Arc<Self>, layer: &'static str, tile: String) {
        let (start, oldest) = (Instant::now(), self.generation.load(Relaxed));
        let extension = if layer == "vector" { "pbf" } else { "png" };
        let reply = async {
            let response =
                self.client.get(format!("{}/tiles/{layer}/{tile}.{extension}", self.node.tiles)).send().await?;
            let (status, headers) = (response.status().as_u16(), response.headers().clone());
            reqwest::Result::Ok(Reply { status, headers, body: response.bytes().await? })
        }
        .await;
        let (span, mut journal) = (start..Instant::now(), self.journal.lock().unwrap());
        let outcome = match reply {
            Ok(reply) => judge(&reply, oldest..=journal.generation, &format!("{layer}/{tile}")),
            Err(error) => Outcome::Wrong(format!("{error:?}")),
        };
        journal.visits.push(Visit { node: self.index, layer, tile, span, outcome });
    }

    /// Asks again and again for what takes no peer and no source, and notes the time that the machine took from it.
    pub fn start_control(self: &Arc<Self>) -> AbortOnDropHandle<()> {
        let visitors = self.clone();
        AbortOnDropHandle::new(tokio::spawn(async move {
            loop {
                let due = Instant::now() + CONTROL_PACE + CONTROL_TIME;
                sleep(CONTROL_PACE).await;
                Reply::to(visitors.client.get(format!("{}/healthz", visitors.node.admin))).await;
                let lag = due..Instant::now();
                visitors.journal.lock().unwrap().lags.extend((!lag.is_empty()).then_some(lag));
            }
        }))
    }
}

fn judge(reply: &Reply, generations: RangeInclusive<i64>, tile: &str) -> Outcome {
    let is_of = |generation| reply.body == tile_at(&format!("/{generation}/{tile}"));
    match reply.status {
        200 if generations.clone().any(is_of) => Outcome::Tile(reply.cache().into()),
        502..=504 if reply.header("cache-control") == "no-store" => Outcome::Error(reply.text()),
        status => {
            let start = reply.body[..reply.body.len().min(30)].escape_ascii();
            let (cache, holder) = (reply.cache(), reply.header("x-cache-node"));
            Outcome::Wrong(format!("{status} {cache} from {holder}, for generations {generations:?}: {start}"))
        }
    }
}
