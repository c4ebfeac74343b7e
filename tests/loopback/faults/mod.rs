//! A cluster of real processes under load goes through a seeded schedule of faults, and every reply
//! is checked. docs/testing.md says what must hold, and how to run other seeds and for longer.

// Elsewhere, only one address leads to the loopback interface.
#![cfg(target_os = "linux")]

mod cluster;
mod journal;
mod network;
mod source;
mod visitors;

use std::time::{Duration, Instant};

use rand::{RngExt, seq::SliceRandom};
use tokio::time::sleep;

use self::{
    cluster::{Cluster, RENDERERS},
    journal::Freeze,
    network::{Link, Links, TURNS},
    source::Mood,
};
use crate::support::{eventually, within_a_minute};

const NODES: usize = 4;
const EVERYONE: [usize; NODES] = [0, 1, 2, 3];
/// Long enough for heartbeats to find a fault, and for the cluster to work around it for a while.
const SPELL: Duration = Duration::from_millis(2500);

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    FreezeKeeper,
    FreezeOther,
    /// For about as long as it takes to be found out.
    FreezeBriefly,
    Partition,
    OneWayPartition,
    DifferentPlans,
    ChangedSource,
    SlowSource,
    FlappingSource,
    /// While a node dies and returns, so that whatever was stored is passed around.
    LyingSource,
}

const ROUND: [Fault; 11] = [
    Fault::Kill,
    Fault::FreezeKeeper,
    Fault::FreezeOther,
    Fault::FreezeBriefly,
    Fault::Partition,
    Fault::OneWayPartition,
    Fault::DifferentPlans,
    Fault::ChangedSource,
    Fault::SlowSource,
    Fault::FlappingSource,
    Fault::LyingSource,
];

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

#[tokio::test]
async fn a_cluster_under_load_keeps_its_promises() {
    let (seed, began) = (setting("TILEFLEET_FAULT_SEED", 1), Instant::now());
    let mut cluster = Cluster::start(seed).await;
    let has_asked = async || cluster.network.calls.lock().unwrap().iter().any(|call| call.errand == TURNS);
    eventually("a node asks for a turn", has_asked).await;
    cluster.settle().await;
    let keeper = cluster.keeper();
    for _ in 0..setting("TILEFLEET_FAULT_ROUNDS", 1) {
        let mut round = ROUND;
        round.shuffle(&mut cluster.dice);
        for fault in round {
            println!("{:.2?}: {fault:?}", began.elapsed());
            cluster.suffer(fault, keeper).await;
            let plan = cluster.plan(&EVERYONE);
            for node in EVERYONE {
                cluster.push(node, &plan).await;
            }
            cluster.settle().await;
        }
    }
    let faults = cluster.journal.lock().unwrap().verdict(&cluster.network.calls.lock().unwrap(), began);
    let first = faults[..faults.len().min(30)].join("\n");
    assert!(faults.is_empty(), "{} faults with seed {seed}:\n{first}", faults.len());
}

impl Cluster {
    /// Every fault is over when this returns.
    async fn suffer(&mut self, fault: Fault, keeper: usize) {
        let victim = self.dice.random_range(0..NODES);
        let other = (keeper + self.dice.random_range(1..NODES)) % NODES;
        let moment = Duration::from_millis(self.dice.random_range(800..2000));
        match fault {
            Fault::Kill => self.kill_for(victim, moment).await,
            Fault::FreezeKeeper => self.freeze(keeper, 2 * SPELL).await,
            Fault::FreezeOther => self.freeze(other, SPELL + moment / 2).await,
            Fault::FreezeBriefly => self.freeze(victim, moment).await,
            Fault::Partition => {
                let is_apart = |node| node == victim || node == other;
                self.cut(|from, to| is_apart(from) != is_apart(to), Link::Silent).await;
            }
            Fault::OneWayPartition => {
                let link = if self.dice.random() { Link::Silent } else { Link::NoReplies };
                match self.dice.random_range(0..3) {
                    0 => self.cut(|from, to| from == victim && to != victim, link).await,
                    1 => self.cut(|from, to| from != victim && to == victim, link).await,
                    _ => self.cut(|from, to| from == other && to == keeper, link).await,
                }
            }
            Fault::DifferentPlans => self.disagree().await,
            Fault::ChangedSource => {
                self.journal.lock().unwrap().generation += 1;
                let plan = self.plan(&EVERYONE);
                self.push(victim, &plan).await;
                self.settle().await;
            }
            Fault::SlowSource => {
                self.mood.send_replace(Mood::Slow);
                sleep(SPELL).await;
                self.mood.send_replace(Mood::Well);
            }
            Fault::FlappingSource => {
                let start = Instant::now();
                for mood in [Mood::Down, Mood::Well].repeat(3) {
                    self.mood.send_replace(mood);
                    sleep(Duration::from_millis(self.dice.random_range(100..600))).await;
                }
                self.recover_source(start).await;
            }
            Fault::LyingSource => {
                let start = Instant::now();
                self.mood.send_replace(Mood::Lying);
                sleep(moment).await;
                self.kill_for(victim, SPELL / 4).await;
                self.recover_source(start).await;
            }
        }
    }

    /// The next fault waits, so that no error of its own is put down to the source.
    async fn recover_source(&self, sick_since: Instant) {
        self.mood.send_replace(Mood::Well);
        self.journal.lock().unwrap().sick_source.push(sick_since..Instant::now());
        sleep(journal::AFTERMATH).await;
    }

    async fn kill_for(&mut self, node: usize, length: Duration) {
        self.rush();
        sleep(Duration::from_millis(20)).await;
        self.kill(node).await;
        sleep(length).await;
        self.restart(node).await;
        self.settle().await;
    }

    /// Its own visitors keep coming, and must all be served once it thaws.
    async fn freeze(&mut self, node: usize, length: Duration) {
        // Requests that are held up now would be so by the last fault: turns take a while to flow again.
        self.await_turns().await;
        self.node(node).control = None;
        // The worst moment, as the peer that it has just answered takes longest to find out.
        within_a_minute("a heartbeat", self.network.has_answered[node].notified()).await;
        self.node(node).pod.process.signal("STOP");
        let start = Instant::now();
        self.rush();
        sleep(length).await;
        let (span, frozen) = (start..Instant::now(), self.node(node));
        frozen.pod.process.signal("CONT");
        frozen.control = Some(frozen.visitors.start_control());
        self.settle().await;
        self.journal.lock().unwrap().freezes.push(Freeze { node, span, over_at: Instant::now() });
    }

    async fn await_turns(&self) {
        self.rush();
        sleep(Duration::from_millis(100)).await;
        self.settle().await;
    }

    fn rush(&self) {
        self.running().for_each(|node| node.visitors.rush.notify_one());
    }

    async fn cut(&self, is_cut: impl Fn(usize, usize) -> bool, link: Link) {
        let start = Instant::now();
        let links = EVERYONE.map(|from| EVERYONE.map(|to| if is_cut(from, to) { link } else { Link::Whole }));
        self.network.links.send_replace(links);
        sleep(SPELL).await;
        self.network.links.send_replace(Links::default());
        self.settle().await;
        let stranded = (RENDERERS..NODES).filter(|node| (0..RENDERERS).all(|home| is_cut(*node, home)));
        self.journal.lock().unwrap().stranded.extend(stranded.map(|node| (node, start..Instant::now())));
    }

    /// Each node gets other members, weights and copies under one version, so that none gives way.
    async fn disagree(&mut self) {
        let plans = EVERYONE.map(|_| {
            let mut members = EVERYONE;
            members.shuffle(&mut self.dice);
            let count = self.dice.random_range(NODES - 1..=NODES);
            self.plan(&members[..count])
        });
        for (node, plan) in plans.iter().enumerate() {
            self.push(node, plan).await;
        }
        sleep(SPELL).await;
    }
}
