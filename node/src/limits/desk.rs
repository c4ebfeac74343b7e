//! Grants the turns for one host. Nodes report all that they want and have under way, not changes, so a
//! lost message costs nothing and a new desk learns everything from one round.

use std::collections::VecDeque;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use tilefleet_core::{Millis, spec::SourceLimit, wire::MAX_MEMBERS};

/// A node with anything to report does so at least this often.
pub(super) const REPORT_EVERY: Millis = 250;
/// How soon a node asks again for a turn that may come free at any moment.
const POLL: Millis = 10;
/// A node that is silent this long loses its place in line.
const ABSENT: Millis = 3 * REPORT_EVERY;
/// A node that is silent this long loses its turns. Heartbeats have found it down by then.
const LEASE: Millis = 1500;
/// Added to each start, since requests take unequal times to reach the source.
const MARGIN: Millis = 50;
/// A larger share is taken up this late, when whoever had it has stopped and its last second has passed.
const HAND_OVER: Millis = 2000;
const MAX_ACCOUNTS: usize = 16 * MAX_MEMBERS;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Demand {
    pub clients: u32,
    pub background: u32,
    pub under_way: u32,
    /// Turns of the last grant that started no request.
    pub unused: u32,
    /// Requests that it started on its own part of the limit since its last report.
    #[serde(default)]
    pub own_starts: u32,
}

/// Turns to be used at once or not at all.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Grant {
    pub clients: u32,
    pub background: u32,
    pub ask_again_ms: Millis,
    /// The desk is new, and so far only listens.
    #[serde(default)]
    pub is_closed: bool,
}

#[derive(Default)]
struct Account {
    demand: Demand,
    /// Granted since its last report. They may start at any moment, so they count as starting now.
    granted: u32,
    heard_at: Millis,
    /// Nodes are served in rotation, lowest first.
    last_served: u64,
}

pub(super) struct Desk {
    host: String,
    /// By node and port.
    accounts: HashMap<(String, u16), Account>,
    /// When, on which port and how many, oldest first.
    starts: VecDeque<(Millis, u16, u32)>,
    served: u64,
    /// The part of the limits that is this desk's to grant.
    share: f64,
    larger_since: Option<Millis>,
}

/// One limit, cut to the desk's share.
struct Allowance {
    port: Option<u16>,
    starts: u32,
    window: Millis,
    concurrent: u32,
}

impl Allowance {
    fn new(rule: &SourceLimit, host: &str, share: f64) -> Option<Self> {
        let port = match rule.host.to_ascii_lowercase().strip_prefix(host)? {
            "" => None,
            rest => Some(rest.strip_prefix(':')?.parse().ok()?),
        };
        // A share below one turn is still one, or a node that has lost its peers could fetch nothing.
        let whole = |limit: f64| ((limit * share + 1e-9) as u32).max(1);
        Some(Self {
            port,
            starts: rule.requests_per_second.map_or(u32::MAX, whole),
            window: rule.requests_per_second.map_or(0, |rate| (1000.0 / (rate * share).min(1.0)).ceil() as Millis),
            concurrent: rule.max_concurrent.map_or(u32::MAX, |most| whole(most.into())),
        })
    }

    fn covers(&self, port: u16) -> bool {
        self.port.is_none_or(|only| only == port)
    }
}

impl Desk {
    pub fn new(host: &str, share: f64) -> Self {
        let (accounts, starts) = Default::default();
        Self { host: host.into(), accounts, starts, served: 0, share, larger_since: None }
    }

    /// Call it often: a smaller share holds at once, and a larger one once it has lasted.
    pub fn set_share(&mut self, share: f64, now: Millis) {
        if share <= self.share || now >= *self.larger_since.get_or_insert(now) + HAND_OVER {
            (self.share, self.larger_since) = (share, None);
        }
    }

    /// Whether its share of each limit on the port is a turn or more, so that it grants no more than that share.
    pub fn has_whole_turns(&self, rules: &[SourceLimit], port: u16) -> bool {
        let applies =
            |rule: &&SourceLimit| Allowance::new(rule, &self.host, self.share).is_some_and(|it| it.covers(port));
        let mut limits = rules
            .iter()
            .filter(applies)
            .flat_map(|rule| [rule.requests_per_second, rule.max_concurrent.map(f64::from)]);
        limits.all(|limit| limit.is_none_or(|limit| limit * self.share + 1e-9 >= 1.0))
    }

    pub fn grant(&mut self, rules: &[SourceLimit], node: &str, port: u16, demand: Demand, now: Millis) -> Grant {
        let id = (node.to_owned(), port);
        let nothing = Grant { ask_again_ms: REPORT_EVERY, ..Grant::default() };
        self.accounts.retain(|_, account| now < account.heard_at + LEASE);
        if self.accounts.len() >= MAX_ACCOUNTS && !self.accounts.contains_key(&id) {
            return nothing;
        }
        let account = self.accounts.entry(id.clone()).or_default();
        let started =
            std::mem::take(&mut account.granted).saturating_sub(demand.unused).saturating_add(demand.own_starts);
        (account.demand, account.heard_at) = (demand, now);
        match self.starts.back_mut() {
            Some((at, last, count)) if (*at, *last) == (now + MARGIN, port) => *count = count.saturating_add(started),
            _ => self.starts.extend((started > 0).then_some((now + MARGIN, port, started))),
        }
        if self.share <= 0.0 {
            return Grant { is_closed: true, ..nothing };
        }

        let allowances: Vec<_> = rules.iter().filter_map(|rule| Allowance::new(rule, &self.host, self.share)).collect();
        let longest = allowances.iter().map(|allowance| allowance.window).max().unwrap_or(0);
        self.starts.drain(..self.starts.partition_point(|(at, ..)| at + longest <= now));
        let all = Grant { clients: demand.clients, background: demand.background, ..Grant::default() };
        let grant = allowances.iter().filter(|allowance| allowance.covers(port)).fold(all, |grant, allowance| {
            let most = self.most_under(allowance, &id, now);
            Grant {
                clients: grant.clients.min(most.clients),
                background: grant.background.min(most.background),
                ask_again_ms: grant.ask_again_ms.max(most.ask_again_ms),
                is_closed: false,
            }
        });
        let granted = grant.clients.saturating_add(grant.background);
        if let Some(account) = self.accounts.get_mut(&id).filter(|_| granted > 0) {
            self.served += 1;
            (account.granted, account.last_served) = (granted, self.served);
            account.demand.clients -= grant.clients;
            account.demand.background -= grant.background;
        }
        grant
    }

    fn most_under(&self, allowance: &Allowance, id: &(String, u16), now: Millis) -> Grant {
        let accounts = || self.accounts.iter().filter(|((_, port), _)| allowance.covers(*port)).map(|(_, it)| it);
        let starts =
            || self.starts.iter().filter(|(at, port, _)| allowance.covers(*port) && at + allowance.window > now);
        let granted = accounts().map(|account| account.granted).fold(0, u32::saturating_add);
        let started = starts().map(|(.., count)| *count).fold(granted, u32::saturating_add);
        let under_way = accounts().map(|account| account.demand.under_way).fold(granted, u32::saturating_add);
        let free = |usable: fn(u32) -> u32| {
            usable(allowance.starts).saturating_sub(started).min(usable(allowance.concurrent).saturating_sub(under_way))
        };

        let last_served = self.accounts[id].last_served;
        let in_line = |wants: fn(&Demand) -> u32| {
            accounts().filter(move |account| wants(&account.demand) > 0 && now < account.heard_at + ABSENT)
        };
        // Each node that was served longer ago has a turn kept for it, and the rest is shared out.
        let part = |free: u32, wants: fn(&Demand) -> u32| {
            let ahead = in_line(wants).filter(|account| account.last_served < last_served).count() as u32;
            free.saturating_sub(ahead).div_ceil(in_line(wants).count().max(1) as u32)
        };
        // Background work leaves a quarter free, so that a client who comes next finds a turn.
        let spare = free(|limit| (limit - limit.div_ceil(4)).max(1));
        let clients_wait = in_line(|demand| demand.clients).next().is_some();
        let next_start = starts().next().filter(|_| started >= allowance.starts).map(|(at, ..)| at + allowance.window);
        let poll = if self.accounts[id].demand.clients > 0 { POLL } else { 5 * POLL };
        let poll = poll * (1 + in_line(|demand| demand.clients).count() as Millis / 8);
        Grant {
            clients: part(free(|limit| limit), |demand| demand.clients),
            background: if clients_wait { 0 } else { part(spare, |demand| demand.background) },
            ask_again_ms: next_start.map_or(poll, |at| at - now).min(REPORT_EVERY),
            is_closed: false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rule(host: &str, requests_per_second: Option<f64>, max_concurrent: Option<u32>) -> SourceLimit {
        SourceLimit { host: host.into(), requests_per_second, max_concurrent }
    }

    fn wanting(clients: u32, background: u32) -> Demand {
        Demand { clients, background, ..Demand::default() }
    }

    /// When and on which node requests start, in a minute in which each node always has clients and a request takes 200 ms.
    fn saturate(rules: &[SourceLimit], nodes: usize, share: f64) -> Vec<(Millis, usize)> {
        let (mut desk, mut starts, mut due) = (Desk::new("maps", share), Vec::new(), vec![0; nodes]);
        for now in 0..60_000 {
            for (node, due) in due.iter_mut().enumerate().filter(|(_, due)| **due <= now) {
                let running = starts.iter().rev().take_while(|(at, _)| at + 200 > now);
                let under_way = running.filter(|(_, by)| *by == node).count() as u32;
                let grant = desk.grant(rules, &node.to_string(), 80, Demand { under_way, ..wanting(50, 50) }, now);
                assert_eq!(grant.background, 0);
                starts.extend((0..grant.clients).map(|_| (now, node)));
                *due = now + if grant.clients > 0 { 1 } else { grant.ask_again_ms };
            }
        }
        starts
    }

    fn most_within(starts: &[(Millis, usize)], span: Millis) -> usize {
        let from = |first: usize| starts[first..].iter().take_while(|(at, _)| *at < starts[first].0 + span).count();
        (0..starts.len()).map(from).max().unwrap()
    }

    #[test]
    fn a_rate_holds_in_every_second_is_nearly_used_up_and_is_shared_fairly() {
        for (rate, nodes) in [(5.0, 1), (5.0, 3), (2.0, 7), (0.5, 3), (40.0, 3)] {
            let starts = saturate(&[rule("Maps", Some(rate), None)], nodes, 1.0);
            assert_eq!(most_within(&starts, 1000), (rate as usize).max(1));
            assert!((0.92..=1.0).contains(&(starts.len() as f64 / (60.0 * rate))), "{rate}: {}", starts.len());
            let fewest = (0..nodes).map(|node| starts.iter().filter(|(_, by)| *by == node).count()).min().unwrap();
            assert!(fewest * nodes * 2 > starts.len(), "{rate} on {nodes}: {fewest}");
        }
    }

    #[test]
    fn every_limit_that_applies_holds_and_a_share_cuts_it() {
        let rules = [rule("maps", Some(30.0), None), rule("maps:80", None, Some(2)), rule("maps:81", Some(1.0), None)];
        let starts = saturate(&rules, 3, 1.0);
        assert_eq!(most_within(&starts, 200), 2);
        assert!(starts.len() > 540, "{}", starts.len());
        assert_eq!(most_within(&saturate(&rules[..1], 1, 1.0 / 3.0), 1000), 10);
    }

    #[test]
    fn background_work_leaves_room_and_waits_for_the_clients_of_any_node() {
        let (rules, mut desk) = ([rule("maps", Some(8.0), None)], Desk::new("maps", 1.0));
        assert_eq!(desk.grant(&rules, "a", 80, wanting(0, 99), 0).background, 6);
        assert_eq!(desk.grant(&rules, "a", 80, wanting(0, 93), 1).background, 0);
        assert_eq!(desk.grant(&rules, "b", 80, wanting(3, 0), 900).clients, 2);
        assert_eq!(desk.grant(&rules, "a", 80, wanting(0, 93), 1100).background, 0);
        assert_eq!(desk.grant(&rules, "b", 80, wanting(1, 0), 1101).clients, 1);
        assert_eq!(desk.grant(&rules, "a", 80, wanting(0, 93), 1102).background, 3);
    }

    #[test]
    fn a_new_desk_waits_and_learns_what_is_under_way_and_a_silent_nodes_turns_expire() {
        let (rules, mut desk) = ([rule("maps", None, Some(4))], Desk::new("maps", 0.0));
        desk.set_share(1.0, 0);
        desk.grant(&rules, "a", 80, Demand { under_way: 3, ..Demand::default() }, 1900);
        let early = desk.grant(&rules, "b", 80, wanting(9, 0), 1900);
        assert_eq!((early.clients, early.is_closed), (0, true));
        desk.set_share(1.0, HAND_OVER);
        assert_eq!(desk.grant(&rules, "b", 80, wanting(9, 0), HAND_OVER).clients, 1);
        assert_eq!(desk.grant(&rules, "b", 80, wanting(9, 0), 1900 + 1500).clients, 4);
    }

    #[test]
    fn a_new_desk_counts_what_nodes_started_on_their_own_parts() {
        let (rules, mut desk) = ([rule("maps", Some(6.0), None)], Desk::new("maps", 0.0));
        desk.set_share(1.0, 0);
        desk.grant(&rules, "a", 80, Demand { own_starts: 2, ..Demand::default() }, 1900);
        desk.set_share(1.0, HAND_OVER);
        assert_eq!(desk.grant(&rules, "b", 80, wanting(9, 0), HAND_OVER).clients, 4);
    }

    #[test]
    fn a_part_is_whole_only_if_every_limit_on_the_port_has_a_turn_for_each_node() {
        let (rules, desk) =
            ([rule("maps", Some(3.0), None), rule("maps:81", None, Some(2))], Desk::new("maps", 1.0 / 3.0));
        assert_eq!([80, 81].map(|port| desk.has_whole_turns(&rules, port)), [true, false]);
    }
}
