//! Seeding: any node passes an order's tiles to their homes, and each home fetches its share behind its clients.
//! A node keeps nothing of a seed, so one that restarts or joins needs no telling.

use std::{sync::Arc, time::Duration};

use foldhash::{HashMap, HashSet};
use futures::future::join_all;
use tilefleet_core::{
    subject::{Subject, dimension_values},
    task::{MAX_ORDER_TILES, MAX_SEED_CONCURRENCY, SeedOrder, SeedReport, Setback},
    tile::Coord,
    wire,
};
use tokio::{
    sync::Semaphore,
    time::{Instant, timeout_at},
};

use crate::{
    clock, failure::Failure, home::Purpose, layer::LiveLayer, limits::Errand, node::Node, peers::Peer,
    source::SourceError,
};

/// As `SEED_PATH`, for tiles that are this node's to fetch.
pub(crate) const SHARE_PATH: &str = "/v1/seed/share";
/// A home starts no fetch for an order after this long, and leaves the rest for the next.
const ORDER_TIME: Duration = Duration::from_secs(10);
/// So that a share's report is a short answer.
const MAX_SHARE_TILES: usize = 64;
/// A fetch takes this many, divided by its seed's concurrency, so that two seeds press no harder than one.
const TURN_PARTS: u32 = 1 << 16;

pub(crate) struct SeedTurns(Semaphore);

impl Default for SeedTurns {
    fn default() -> Self {
        Self(Semaphore::new(TURN_PARTS as usize))
    }
}

impl Node {
    pub async fn seed(self: &Arc<Self>, order: &SeedOrder) -> SeedReport {
        let (layer, subjects, mut report) = match self.read_order(order).await {
            Ok(read) => read,
            Err(report) => return report,
        };
        let (view, mut shares) = (self.view.load_full(), HashMap::<_, Vec<_>>::default());
        for key in subjects.iter().map(Subject::key) {
            match view.home(key, &layer.settings, &[]) {
                Some(home) => shares.entry(home).or_default().push(key.coord()),
                None => report.leave([key.coord()], Setback::Outage, Failure::NoHome),
            }
        }
        let parts = shares.iter().flat_map(|(home, tiles)| tiles.chunks(MAX_SHARE_TILES).map(|tiles| (*home, tiles)));
        let reports = parts.map(async |(home, tiles)| {
            let share = SeedOrder { tiles: tiles.into(), ..order.clone() };
            match view.peer(home) {
                Some(peer) => self.pass_share(peer, &layer, &share).await,
                None => self.seed_share(&share).await,
            }
        });
        join_all(reports.collect::<Vec<_>>()).await.into_iter().for_each(|part| report.add(part));
        report
    }

    pub async fn seed_share(self: &Arc<Self>, order: &SeedOrder) -> SeedReport {
        let (layer, subjects, mut report) = match self.read_order(order).await {
            Ok(read) if read.0.settings.is_homed_in(&self.pool) && !self.is_draining() => read,
            Ok(_) => return outage(order, Failure::NoHome),
            Err(report) => return report,
        };
        let (deadline, mut landed) = (Instant::now() + ORDER_TIME, HashSet::<Coord>::default());
        let parts = TURN_PARTS / u32::from(order.concurrency.clamp(1, MAX_SEED_CONCURRENCY));
        let (mut turn, mut failed) = (None, HashMap::default());
        for subject in subjects {
            let (coord, flight_key) = (subject.key().coord(), layer.flight_key(&subject));
            if !landed.contains(&coord) && self.is_seeded(&layer, &subject).await {
                report.tally.skipped += 1;
                continue;
            }
            // One failure of a metatile stands for all its tiles.
            if !landed.contains(&coord) && !failed.contains_key(&flight_key) && Instant::now() < deadline {
                if turn.is_none() {
                    turn = timeout_at(deadline, self.seed_turns.0.acquire_many(parts)).await.ok();
                }
                if turn.is_some() {
                    match self.seed_one(&layer, subject).await {
                        Ok(coords) => landed.extend(coords),
                        Err(failure) => drop(failed.insert(flight_key, failure)),
                    }
                }
            }
            match failed.get(&flight_key) {
                _ if landed.contains(&coord) => report.tally.fetched += 1,
                Some(failure) => note_failure(&mut report, &layer, coord, failure),
                None => report.left.push((coord, Setback::NoTurn)),
            }
        }
        if self.is_out_of_room() {
            report.tally.crowded = report.tally.fetched;
        }
        report
    }

    /// The tiles of an order that the layer has, and a report of the others.
    async fn read_order(&self, order: &SeedOrder) -> Result<(Arc<LiveLayer>, Vec<Subject>, SeedReport), SeedReport> {
        let layer = self.view.load().layer(&order.layer).cloned().filter(|_| self.joined.is_cancelled());
        let understood = layer.and_then(|layer| {
            let given = |name: &str| order.dimensions.iter().find(|(ours, _)| ours == name).map(|(_, value)| &**value);
            let dimensions = dimension_values(&layer.settings.dimensions, given).ok()?;
            let is_possible =
                (!order.is_retina || layer.settings.source.has_retina()) && order.tiles.len() <= MAX_ORDER_TILES;
            Some((layer.pyramid_named(&order.grid).filter(|_| is_possible)?, dimensions, layer))
        });
        let (index, dimensions, layer) = understood.ok_or_else(|| outage(order, "the node has no such layer"))?;
        let offer = self.offer(&layer).await.map_err(|failure| outage(order, failure))?;
        let origin = layer.pyramids[index].subject(Coord::new(0, 0, 0), order.is_retina, Some(dimensions));
        let covered = order.tiles.iter().filter(|coord| offer.coverages[index].contains(**coord));
        let (subjects, mut report): (Vec<_>, _) =
            (covered.map(|coord| origin.at(*coord)).collect(), SeedReport::default());
        report.tally.skipped = (order.tiles.len() - subjects.len()) as u64;
        Ok((layer, subjects, report))
    }

    async fn pass_share(&self, peer: &Peer, layer: &LiveLayer, share: &SeedOrder) -> SeedReport {
        let timeout = 2 * (ORDER_TIME + layer.settings.source.timeout());
        let answer = tokio::select! {
            answer = self.peer_client.post(peer.address(), SHARE_PATH, wire::encode(share), timeout) => answer,
            () = peer.down() => None,
        };
        let report = answer.and_then(|answer| wire::decode(&answer).ok());
        report.unwrap_or_else(|| outage(share, format!("node {} does not answer", peer.name)))
    }

    async fn is_seeded(&self, layer: &LiveLayer, subject: &Subject) -> bool {
        self.fresh_tile(layer, subject.key(), clock::now()).is_some() || self.fresh_on_disk(layer, subject.key()).await
    }

    fn is_out_of_room(&self) -> bool {
        match self.disk.as_ref().map(|disk| disk.status()).filter(|disk| disk.problem.is_none()) {
            Some(disk) => disk.used_bytes > disk.capacity / 10 * 9,
            None => self.store.usage().bytes > self.capacity / 20 * 19,
        }
    }

    /// The tiles that the fetch brought.
    async fn seed_one(self: &Arc<Self>, layer: &Arc<LiveLayer>, subject: Subject) -> Result<Vec<Coord>, Failure> {
        let (errand, flight_key) = (Errand::in_background(layer.settings.source.timeout()), layer.flight_key(&subject));
        let refresh = || self.clone().refresh(layer.clone(), subject, Purpose::Seed, errand.clone());
        let flight = self.flights.join(flight_key, errand.clone(), refresh).ok_or(Failure::Busy)?;
        let answers = flight.landed().await.unwrap_or(Err(Failure::Busy))?;
        let fresh = answers.iter().filter(|answer| {
            self.store.purges.spares(answer.key, &answer.tile) && !answer.tile.provenance.is_soft_purged()
        });
        Ok(fresh.map(|answer| answer.key.coord()).collect())
    }
}

fn outage(order: &SeedOrder, cause: impl std::fmt::Display) -> SeedReport {
    let mut report = SeedReport::default();
    report.leave(order.tiles.iter().copied().take(MAX_ORDER_TILES), Setback::Outage, cause);
    report
}

fn note_failure(report: &mut SeedReport, layer: &LiveLayer, coord: Coord, failure: &Failure) {
    let setback = match failure {
        // What it fails with was reported by the fetches that began the back-off.
        Failure::Source(SourceError::GaveWay) if layer.back_off.lock().holds_back_background(clock::now()) => {
            return report.left.push((coord, Setback::Outage));
        }
        Failure::Source(SourceError::GaveWay | SourceError::NoTurn) | Failure::Busy => Setback::NoTurn,
        Failure::Source(
            SourceError::Unreachable(_)
            | SourceError::Paused(_)
            | SourceError::BackingOff(_)
            | SourceError::Misconfigured(_)
            | SourceError::Status(429),
        ) => Setback::Outage,
        _ => Setback::BadAnswer,
    };
    report.leave([coord], setback, failure);
}
