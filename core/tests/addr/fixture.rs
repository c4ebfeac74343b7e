use proptest::test_runner::{Config, RngSeed};
use serde_json::json;
use tilefleet_core::{
    addr::Planner,
    routing::Router,
    settings::Settings,
    spec::Cluster,
    tile::{Coord, TileKey},
    wire::{Accesses, Member, MemberIndex, NodeStatus, Plan, TileCount, WindowReport},
};

pub const COST: u32 = 16 << 10;

/// A cluster of one layer and one pool for each node, with its planner.
pub struct Fleet {
    pub settings: Settings,
    pub members: Vec<Member>,
    pub planner: Planner,
}

impl Fleet {
    /// Each node is its capacity in tiles, and its SPC.
    pub fn new(nodes: &[(u64, Option<u32>)]) -> Self {
        let spec = json!({
            "layers": [{"name": "base", "format": "png", "source": {"xyz": {"url": "http://localhost/{z}/{x}/{y}"}}}],
            "pools": [{"name": "all", "cacheCapacity": "1Gi"}],
        });
        let member = |(index, &(tiles, spc)): (usize, &(u64, _))| Member {
            name: format!("node-{index}"),
            pool: format!("pool-{index}"),
            address: ([127, 0, 0, 1], 9090).into(),
            capacity: tiles * u64::from(COST),
            disk: 0,
            spc,
            weight: 0,
        };
        let settings = Cluster::validate("maps", &spec).unwrap().settings;
        Self { settings, members: nodes.iter().enumerate().map(member).collect(), planner: Planner::default() }
    }

    /// Tiles of different numbers lie in different blocks.
    pub fn key(&self, number: u32) -> TileKey {
        TileKey::new(self.settings.layers[0].id, Coord::new(14, number % 1000 * 4, number / 1000 * 4))
    }

    pub fn home(&self, plan: &Plan, key: TileKey) -> Option<MemberIndex> {
        Router::new(plan.members.clone(), &[]).home(key, self.settings.layer(key.layer())?, |_| true)
    }

    pub fn plan(&mut self) -> Plan {
        self.planner.plan(1, &self.settings, self.members.clone())
    }

    /// Plans after a window with these counts, by tile number, in which no node was busy.
    pub fn window(&mut self, counts: &[(u32, u32)]) -> Plan {
        let tiles = counts.iter().map(|&(number, count)| TileCount { key: self.key(number), count, cost: COST });
        self.window_of(tiles.collect(), &[])
    }

    /// Plans after a window in which the nodes had these `loads`, in requests a second.
    pub fn window_of(&mut self, tiles: Vec<TileCount>, loads: &[f64]) -> Plan {
        let report = |(index, member): (usize, &Member)| WindowReport {
            status: NodeStatus { name: member.name.clone(), ..NodeStatus::default() },
            elapsed_ms: 10_000,
            held: loads.get(index).map_or(0, |load| (load * 10.0) as u64),
            ..WindowReport::default()
        };
        let mut reports: Vec<_> = self.members.iter().enumerate().map(report).collect();
        // Requests enter all nodes alike. Which report lists a tile makes no difference.
        let requests = tiles.iter().map(|tile| u64::from(tile.count)).sum::<u64>().div_ceil(reports.len() as u64);
        reports[0].accesses = Accesses { requests, distinct: tiles.len() as u64, tiles };
        for report in &mut reports {
            report.accesses.requests = requests;
        }
        self.planner.observe(&self.settings, &reports);
        self.plan()
    }
}

pub fn holders(plan: &Plan, key: TileKey) -> &[MemberIndex] {
    plan.replicas.iter().find(|replica| replica.key == key).map_or(&[], |replica| &replica.holders)
}

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
