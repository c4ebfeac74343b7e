//! Runs ADDR's three steps, starting from the last plan.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::{
    placement::{Board, Holding, percent_of},
    popularity::{History, Profile, sigma},
    seats::{self, Budget, Claim},
    weights::Weights,
};
use crate::{
    routing::Router,
    settings::{Layer, Settings},
    tile::{LayerId, TileKey},
    wire::{
        self, MAX_DOCUMENT_BYTES, MAX_MEMBERS, MAX_REPLICATED_TILES, Member, MemberIndex, Plan, Replica, WindowReport,
    },
};

/// The decayed requests that earn a tile its first copies, and each copy.
const REQUESTS_TO_ENTER: f32 = 5.0;
const REQUESTS_PER_COPY: f32 = 2.0;
/// A tile keeps its copies until it falls to this share of what would earn them.
const RETENTION: f32 = 0.2;
/// For balance alone a plan moves one copy in this many, and only of this many of the hottest tiles.
const COPIES_PER_MOVE: usize = 100;
const TILES_WORTH_MOVING: usize = 10_000;
/// The most copies in one plan.
const MAX_COPIES: usize = 2_000_000;
/// The most JSON that a replica takes without its holders, and that each holder adds.
const REPLICA_BYTES: usize = 66;
const HOLDER_BYTES: usize = 5;

/// Turns the nodes' reports into plans. The same calls in the same order give the same plans.
#[derive(Debug, Default)]
pub struct Planner {
    history: History,
    weights: Weights,
    last_names: Vec<String>,
    last_replicas: Vec<Replica>,
    /// Windows seen since `resume`, while they are too few to judge the copies that it brought.
    probation: Option<u32>,
    /// Whether a window came since the last plan.
    has_news: bool,
}

/// A tile of the replica set.
struct Selected<'a> {
    key: TileKey,
    claim: Claim,
    holding: Holding<'a>,
}

impl Planner {
    /// Carries on from another planner's plan. Its weights stand until the load speaks against
    /// them, and its copies for σ windows.
    pub fn resume(&mut self, plan: &Plan) {
        self.weights = Weights::resume(&plan.members);
        self.remember(plan);
        self.probation = Some(0);
    }

    /// Takes in one window. Nodes may be missing; with all missing, the window does not count.
    pub fn observe(&mut self, settings: &Settings, reports: &[WindowReport]) {
        if reports.is_empty() {
            return;
        }
        let mut reports: Vec<_> = reports.iter().collect();
        reports.sort_by_key(|report| &report.status.name);
        self.history.observe(settings, &reports);
        self.has_news = true;
        for report in reports {
            self.weights.observe(settings.replication.window, report);
        }
        self.probation = self.probation.map(|seen| seen + 1).filter(|&seen| f64::from(seen) < sigma(settings));
    }

    /// Sets the members' weights and chooses the copies. Members beyond [`MAX_MEMBERS`] are left out.
    pub fn plan(&mut self, version: u64, settings: &Settings, mut members: Vec<Member>) -> Plan {
        members.truncate(MAX_MEMBERS);
        let demand = self.demand(settings);
        let busy_layers: Vec<_> = demand.iter().map(|(layer, _)| *layer).collect();
        self.weights.assign(&mut members, &busy_layers);
        let mut plan = Plan { version, settings: settings.clone(), members, replicas: Vec::new() };
        if plan.members.len() > 1 && settings.replication.budget_percent > 0 {
            plan.replicas = self.replicas(&plan, &demand);
        }
        self.remember(&plan);
        plan
    }

    fn remember(&mut self, plan: &Plan) {
        self.last_names = plan.members.iter().map(|member| member.name.clone()).collect();
        self.last_replicas.clone_from(&plan.replicas);
        self.has_news = false;
    }

    /// The layers that have traffic, each with its share.
    fn demand<'a>(&self, settings: &'a Settings) -> Vec<(&'a Layer, f32)> {
        let mut by_layer = HashMap::<LayerId, f64>::default();
        let mut total = 0.0;
        for tile in self.history.tiles() {
            let popularity = f64::from(self.history.popularity(tile));
            *by_layer.entry(tile.key.layer()).or_default() += popularity;
            total += popularity;
        }
        let share = |layer: &'a Layer| Some((layer, (by_layer.get(&layer.id)? / total) as f32));
        settings.layers.iter().filter_map(share).filter(|(_, share)| *share > 0.0).collect()
    }

    fn replicas(&self, plan: &Plan, demand: &[(&Layer, f32)]) -> Vec<Replica> {
        let Plan { settings, members, .. } = plan;
        let capacity = members.iter().fold(0, |sum: u64, member| sum.saturating_add(member.capacity));
        let mut board = Board::new(settings, members, &self.history);
        self.add_unlisted_load(&mut board, members, demand);
        let mut selected = self.select(plan, capacity, &mut board);

        let claims: Vec<_> = selected.iter().map(|tile| tile.claim).collect();
        let bytes = percent_of(capacity, settings.replication.budget_percent.into());
        let copies = seats::allot(&claims, Budget { bytes, copies: MAX_COPIES });

        for tile in &mut selected {
            board.admit(&mut tile.holding);
        }
        // Drops come first, to make room.
        for (tile, &copies) in selected.iter_mut().zip(&copies) {
            board.shrink(&mut tile.holding, copies.into());
        }
        for (tile, &copies) in selected.iter_mut().zip(&copies) {
            board.grow(&mut tile.holding, copies.into());
        }
        if self.has_news && self.probation.is_none() {
            let planned: usize = selected.iter().map(|tile| tile.holding.holders.len()).sum();
            let mut moves_left = planned.div_ceil(COPIES_PER_MOVE);
            for tile in selected.iter_mut().take(TILES_WORTH_MOVING) {
                moves_left -= usize::from(moves_left > 0 && board.relieve(&mut tile.holding));
            }
        }

        let mut room = MAX_DOCUMENT_BYTES.saturating_sub(wire::encode(plan).len());
        let mut fits = |replica: &Replica| {
            let left = room.checked_sub(REPLICA_BYTES + HOLDER_BYTES * replica.holders.len());
            left.map(|left| room = left).is_some()
        };
        let replicas = selected.into_iter().map(|tile| Replica { key: tile.key, holders: tile.holding.holders });
        replicas.filter(|replica| !replica.holders.is_empty() && fits(replica)).take(MAX_REPLICATED_TILES).collect()
    }

    /// The replica set, hottest first. The load of every other tile is put on its home.
    fn select(&self, plan: &Plan, capacity: u64, board: &mut Board) -> Vec<Selected<'_>> {
        let router = Router::new(plan.members.clone(), &[]);
        let layers: HashMap<_, _> = plan.settings.layers.iter().map(|layer| (layer.id, layer)).collect();
        let mut held = self.held(&plan.members);
        let mean_cost = self.history.mean_cost();
        // A map has at least as many tiles as the cache holds. Were the mean over only the few that
        // are asked for, some of them would be below it however hot they are.
        let mean = self.history.mean_popularity(capacity as f32 / mean_cost.unwrap_or(1).max(1) as f32);
        let threshold = mean.max(REQUESTS_TO_ENTER);

        let seen =
            self.history.tiles().iter().map(|tile| (tile.key, tile.cost, &tile.counts, self.history.popularity(tile)));
        let unseen = (self.last_replicas.iter())
            .filter(|replica| self.probation.is_some() && self.history.tile(replica.key).is_none())
            .map(|replica| (replica.key, mean_cost.unwrap_or(1), &[0.0; _], 0.0));
        let mut selected = Vec::new();
        for (key, cost, counts, popularity) in seen.chain(unseen) {
            let Some(home) = layers.get(&key.layer()).and_then(|layer| router.home(key, layer, |_| true)) else {
                continue;
            };
            let holders = held.remove(&key).unwrap_or_default();
            let earned =
                |popularity: f32| if popularity >= threshold { (popularity / REQUESTS_PER_COPY) as u16 } else { 0 };
            let (held, cost) = (holders.len() as u16, cost.max(1));
            let (popularity, most) = if self.probation.is_some() && held > 0 {
                (f32::MAX, held)
            } else {
                (popularity, earned(popularity).max(earned(popularity / RETENTION).min(held)))
            };
            if most == 0 {
                board.add_load(home, counts, 1.0);
            } else {
                let most = most.min(plan.members.len() as u16 - 1);
                let claim = Claim { popularity: popularity.into(), cost, most, held };
                selected.push(Selected { key, claim, holding: Holding { counts, cost, home, holders } });
            }
        }
        selected.sort_unstable_by(|a, b| b.claim.popularity.total_cmp(&a.claim.popularity).then(a.key.cmp(&b.key)));
        selected
    }

    /// The last plan's holders of each tile, as ascending positions in `members`.
    fn held(&self, members: &[Member]) -> HashMap<TileKey, Vec<MemberIndex>> {
        let positions: BTreeMap<_, MemberIndex> = members.iter().map(|member| &member.name).zip(0..).collect();
        let moved: Vec<_> = self.last_names.iter().map(|name| positions.get(name).copied()).collect();
        let holders = |replica: &Replica| {
            let mut holders: Vec<_> = replica.holders.iter().filter_map(|&old| *moved.get(usize::from(old))?).collect();
            holders.sort_unstable();
            holders.dedup();
            (replica.key, holders)
        };
        self.last_replicas.iter().map(holders).collect()
    }

    /// Puts the requests for tiles that no report listed on the homes, by weight.
    fn add_unlisted_load(&self, board: &mut Board, members: &[Member], demand: &[(&Layer, f32)]) {
        let mut unlisted: Profile = *self.history.requests();
        for tile in self.history.tiles() {
            unlisted = std::array::from_fn(|slot| (unlisted[slot] - tile.counts[slot]).max(0.0));
        }
        for (layer, share) in demand {
            let homes = || (0..).zip(members).filter(|(_, member)| layer.is_homed_in(&member.pool));
            let total: f32 = homes().map(|(_, member)| member.weight as f32).sum();
            homes().for_each(|(index, member)| board.add_load(index, &unlisted, share * member.weight as f32 / total));
        }
    }
}
