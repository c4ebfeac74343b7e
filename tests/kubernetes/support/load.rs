//! A warm cache in front of a MapServer of its own, and visitors who come through the Service.

use std::{
    sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use bytes::Bytes;
use serde_json::{Value, json};

use super::{Cache, cache::mapserver_path, until, variable};

const VISITORS: u32 = 4;
const LONGEST_VISIT: Duration = Duration::from_mins(10);

/// Starts a MapServer that outlives the cache's pods, and gives a manifest that caches it.
/// It makes no copies, which would hide a tile that its home lost.
pub fn manifest_with_source(cache: &Cache, pools: &Value) -> Value {
    let container = json!({
        "name": "mapserver",
        "image": variable("TILEFLEET_TEST_MAPSERVER_IMAGE"),
        "readinessProbe": {"tcpSocket": {"port": 8080}, "periodSeconds": 1},
        "securityContext": {"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}},
    });
    let security = json!({"runAsNonRoot": true, "seccompProfile": {"type": "RuntimeDefault"}});
    let spec = json!({"containers": [container], "securityContext": security});
    let pod = json!({"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "source"}, "spec": spec});
    until("the namespace takes pods", || cache.apply(&pod), Result::is_ok).unwrap();
    cache.kubectl("wait --for=condition=Ready pod/source --timeout=180s").unwrap();
    let ip = cache.object("pod/source")["status"]["podIP"].take();
    let url = format!("http://{}:8080{}", ip.as_str().unwrap(), mapserver_path("land", "{z}/{x}/{y}"));
    json!({
        "apiVersion": "tilefleet.dev/v1alpha1",
        "kind": "TileCacheCluster",
        "metadata": {"name": "maps"},
        "spec": {
            "layers": [{"name": "world", "format": "png", "source": {"xyz": {"url": url}}}],
            "pools": pools,
            "replication": {"window": "2s", "budgetPercent": 0},
        },
    })
}

pub struct WarmSet<'a> {
    cache: &'a Cache<'a>,
    service: String,
    tiles: Vec<(String, Bytes)>,
}

impl<'a> WarmSet<'a> {
    /// Fetches 100 tiles, each of another block, so that their homes are spread.
    pub fn new(cache: &'a Cache<'a>) -> Self {
        let service = cache.service();
        let fetch = |index: usize| {
            let tile = format!("6/{}/{}", 12 + index % 10 * 4, 12 + index / 10 * 4);
            let body = cache.tile(&service, "world", &tile).body;
            (tile, body)
        };
        let tiles = (0..100).map(fetch).collect();
        let warm = Self { cache, service, tiles };
        until("the source has logged each tile", || warm.fetches(), |count| *count >= warm.tiles.len());
        warm
    }

    fn fetches(&self) -> usize {
        self.cache.kubectl("logs source").unwrap().matches("url:/cgi-bin/mapserv").count()
    }

    /// Makes the change under load, then asks for every tile. At most 5% may have been fetched again.
    pub fn survives(&self, what: &str, change: impl FnOnce()) {
        let before = self.fetches();
        self.under_load(what, 20, |_| change());
        for (tile, body) in &self.tiles {
            assert_eq!(self.cache.tile(&self.service, "world", tile).body, body);
        }
        let again = self.fetches() - before;
        println!("FIGURE {what}: {again} of {} warm tiles fetched again", self.tiles.len());
        assert!(again * 20 <= self.tiles.len());
    }

    /// Runs `work`, which may change the requests a second, and no request may fail meanwhile.
    /// Only half of the tiles are visited, so that the others must be kept without being asked for.
    pub fn under_load(&self, what: &str, rate: u32, work: impl FnOnce(&AtomicU32)) {
        let (rate, sent, is_over) = (AtomicU32::new(rate), AtomicUsize::new(0), AtomicBool::new(false));
        let start = Instant::now();
        let visit = || {
            let (mut failures, mut due) = (Vec::new(), Instant::now());
            while !is_over.load(Relaxed) && start.elapsed() < LONGEST_VISIT {
                let (tile, body) = &self.tiles[sent.fetch_add(1, Relaxed) * 2 % self.tiles.len()];
                match self.cache.try_get(&format!("{}/tiles/world/{tile}.png", self.service)) {
                    Ok(reply) if reply.status == 200 && reply.body == body => {}
                    other => failures.push(format!("{tile} after {:.1?}: {other:?}", start.elapsed())),
                }
                // A visitor who was held up does not make up for it with a burst.
                due = Instant::now().max(due + Duration::from_secs(VISITORS.into()) / rate.load(Relaxed));
                thread::sleep(due.saturating_duration_since(Instant::now()));
            }
            failures
        };
        let failures: Vec<_> = thread::scope(|scope| {
            let visitors: Vec<_> = (0..VISITORS).map(|_| scope.spawn(visit)).collect();
            let ending = Ending(&is_over);
            work(&rate);
            drop(ending);
            visitors.into_iter().flat_map(|visitor| visitor.join().unwrap()).collect()
        });
        let sent = sent.into_inner();
        println!("FIGURE {what}: {} of {sent} requests failed in {:.0?}", failures.len(), start.elapsed());
        assert!(failures.is_empty() && sent > VISITORS as usize, "{failures:#?}");
    }
}

/// Sends the visitors home, also when the work panics.
struct Ending<'a>(&'a AtomicBool);

impl Drop for Ending<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}
