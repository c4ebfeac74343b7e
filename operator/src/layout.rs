//! The names, labels, ports and paths that a cluster's objects share.
//!
//! Running clusters depend on these: selectors cannot be changed, and users' manifests refer to the rest.

pub const CACHE_CONTAINER: &str = "cache";
pub const TILE_PORT: u16 = 7878;
pub const ADMIN_PORT: u16 = 7879;
pub const TILE_PORT_NAME: &str = "tiles";
pub const ADMIN_PORT_NAME: &str = "tilefleet-admin";

/// Volumes with this prefix are the operator's.
pub const VOLUME_PREFIX: &str = "tilefleet-";
pub const DISK_VOLUME: &str = "tilefleet-disk";
pub const DISK_FOLDER: &str = "/var/lib/tilefleet";
pub const SETTINGS_FOLDER: &str = "/etc/tilefleet";
pub const SETTINGS_KEY: &str = "settings.json";
pub const PURGES_KEY: &str = "purges.json";

/// Variables that the operator sets in the cache container, beside the token.
pub const POD_NAME_VARIABLE: &str = "TILEFLEET_POD_NAME";
pub const POD_IP_VARIABLE: &str = "TILEFLEET_POD_IP";

/// Labels with this prefix are the operator's.
pub const LABEL_PREFIX: &str = "tilefleet.dev/";
pub const CLUSTER_LABEL: &str = "tilefleet.dev/cluster";
pub const POOL_LABEL: &str = "tilefleet.dev/pool";
pub const ENTRY_LABEL: &str = "tilefleet.dev/entry";

/// On a StatefulSet: a fingerprint of the pod template that the operator last gave it.
pub const TEMPLATE_ANNOTATION: &str = "tilefleet.dev/template-hash";

pub fn peers_service(cluster: &str) -> String {
    format!("{cluster}-peers")
}

pub fn config_map(cluster: &str) -> String {
    format!("{cluster}-cache-settings")
}

pub fn purges(cluster: &str) -> String {
    format!("{cluster}-cache-purges")
}

pub fn secret(cluster: &str) -> String {
    format!("{cluster}-cache-token")
}

pub fn stateful_set(cluster: &str, pool: &str) -> String {
    format!("{cluster}-{pool}")
}

/// The mebibytes that a full node keeps resident, bodies in flight aside.
pub fn resident_mebibytes(capacity: u64) -> u64 {
    capacity.saturating_mul(115).div_ceil(100 << 20) + 48
}
