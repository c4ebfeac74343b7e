//! The sets of pools that must each carry some demand by themselves.

use std::collections::BTreeSet;

use tilefleet_core::settings::Settings;

use crate::planning::Demand;

/// Positions in the settings' pools.
pub type Group = Vec<usize>;

/// The homes of each layer, and all pools together, smallest first. A pool without an SPC is in
/// none: neither its load nor its capacity counts.
pub fn of(settings: &Settings) -> Vec<Group> {
    let limited = || (0..settings.pools.len()).filter(|&index| settings.pools[index].spc.is_some());
    let homes = (settings.layers.iter())
        .map(|layer| limited().filter(|&index| layer.is_homed_in(&settings.pools[index].name)).collect());
    let distinct: BTreeSet<Group> = homes.chain([limited().collect()]).collect();
    let mut groups: Vec<_> = distinct.into_iter().filter(|group| !group.is_empty()).collect();
    groups.sort_by_key(Vec::len);
    groups
}

pub fn is_whole(settings: &Settings, group: &Group) -> bool {
    group.len() == settings.pools.iter().filter(|pool| pool.spc.is_some()).count()
}

/// The requests a second that the planner cannot move out of the group.
pub fn need(settings: &Settings, group: &Group, demand: &Demand) -> f64 {
    let held = group.iter().map(|&index| demand.of_pool(&settings.pools[index].name)).sum();
    if is_whole(settings, group) {
        return held;
    }
    let outside =
        (settings.pools.iter().enumerate()).filter(|(index, pool)| pool.spc.is_some() && !group.contains(index));
    let confined =
        (settings.layers.iter()).filter(|layer| !outside.clone().any(|(_, pool)| layer.is_homed_in(&pool.name)));
    // Copies elsewhere answer some of those layers' requests, and the group answers some for other layers.
    confined.filter_map(|layer| demand.by_layer.get(&layer.id)).sum::<f64>().min(held)
}
