//! Sparing the sources: `sourceLimits`, `Retry-After`, and backing off from one that fails.
//!
//! Every HTTP request passes its server's [`Gate`]. Where a limit applies, the gate gets its turns
//! from the desk of one node, which all choose by the hash of the host's name.

mod back_off;
mod desk;
mod errand;
mod exchange;
mod gate;

use std::sync::{Arc, Weak};

use foldhash::HashMap;
use parking_lot::Mutex;
use tilefleet_core::spec::SourceLimit;
use url::Url;

use self::desk::Desk;
pub(crate) use self::{
    back_off::BackOff,
    errand::{BACKGROUND_PATIENCE, Errand},
    exchange::{PAUSES_PATH, TURNS_PATH, take_pause, take_report},
    gate::{Gate, retry_after},
};

/// A host and a port.
type Origin = (String, u16);

#[derive(Default)]
pub(crate) struct Limits {
    rules: Mutex<Vec<SourceLimit>>,
    /// The layers' sources own them.
    gates: Mutex<HashMap<Origin, Weak<Gate>>>,
    /// By host, for those whose turns this node grants.
    desks: Mutex<HashMap<String, Desk>>,
}

impl Limits {
    /// The gate that all layers on the URL's host and port share.
    pub fn gate(&self, url: &Url, is_loopback: bool) -> Arc<Gate> {
        let origin = (url.host_str().unwrap_or_default().to_owned(), url.port_or_known_default().unwrap_or_default());
        let rules = self.rules.lock();
        let mut gates = self.gates.lock();
        gates.retain(|_, gate| gate.strong_count() > 0);
        gates.get(&origin).and_then(Weak::upgrade).unwrap_or_else(|| {
            let gate = Arc::new(Gate::new(origin.clone(), url.clone(), is_loopback));
            gate.follow(&rules);
            gates.insert(origin, Arc::downgrade(&gate));
            gate
        })
    }

    pub fn set_rules(&self, new: &[SourceLimit]) {
        let mut rules = self.rules.lock();
        *rules = new.into();
        for gate in self.gates() {
            gate.follow(&rules);
        }
    }

    pub fn paused(&self) -> usize {
        self.gates().iter().filter(|gate| gate.pause_left().is_some()).count()
    }

    fn gates(&self) -> Vec<Arc<Gate>> {
        self.gates.lock().values().filter_map(Weak::upgrade).collect()
    }
}
