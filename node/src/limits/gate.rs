//! Where one node's requests to one server wait.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    time::{Duration, Instant, SystemTime},
};

use axum::http::{HeaderMap, StatusCode, header};
use parking_lot::Mutex;
use tilefleet_core::spec::SourceLimit;
use tokio::{
    sync::{Notify, oneshot},
    time::sleep,
};
use url::Url;

use super::{
    BACKGROUND_PATIENCE, Errand, Origin,
    desk::{Demand, Grant},
};
use crate::source::SourceError;

/// A mistaken `Retry-After` must not switch a source off for a day.
pub(super) const MAX_PAUSE: Duration = Duration::from_mins(5);
/// A client sits out a pause up to this long.
const SHORT_PAUSE: Duration = Duration::from_secs(5);
const MAX_IN_LINE: usize = 1024;

type Line = VecDeque<oneshot::Sender<Turn>>;

pub(crate) struct Gate {
    pub(super) origin: Origin,
    url: Url,
    pub(super) is_loopback: bool,
    is_limited: AtomicBool,
    under_way: AtomicU32,
    state: Mutex<State>,
    /// There is something to tell the desk.
    pub(super) changed: Notify,
    /// The server asked this node for a pause.
    pub(super) told_to_pause: Notify,
}

#[derive(Default)]
struct State {
    clients: Line,
    background: Line,
    paused_until: Option<Instant>,
}

/// Leave for one request, which counts as under way until this is dropped.
pub(crate) struct Turn(Arc<Gate>);

impl Drop for Turn {
    fn drop(&mut self) {
        self.0.under_way.fetch_sub(1, Relaxed);
        if self.0.is_limited() {
            self.0.changed.notify_one();
        }
    }
}

impl Gate {
    pub(super) fn new(origin: Origin, url: Url, is_loopback: bool) -> Self {
        Self {
            origin,
            url,
            is_loopback,
            is_limited: AtomicBool::new(false),
            under_way: AtomicU32::new(0),
            state: Mutex::default(),
            changed: Notify::new(),
            told_to_pause: Notify::new(),
        }
    }

    pub(super) fn follow(&self, rules: &[SourceLimit]) {
        let is_limited = rules.iter().any(|rule| rule.applies_to(&self.url));
        let mut state = self.state.lock();
        if self.is_limited.swap(is_limited, Relaxed) != is_limited {
            state.dismiss();
            self.changed.notify_one();
        }
    }

    pub(super) fn is_limited(&self) -> bool {
        self.is_limited.load(Relaxed)
    }

    pub async fn turn(self: &Arc<Self>, errand: &Errand) -> Result<Turn, SourceError> {
        loop {
            let is_urgent = errand.is_urgent();
            match self.pause_left() {
                Some(_) if !is_urgent => return Err(SourceError::GaveWay),
                Some(left) if left > SHORT_PAUSE || !errand.would_sit_out(left) => {
                    return Err(SourceError::Paused(left));
                }
                Some(left) => {
                    sleep(left).await;
                    continue;
                }
                None => {}
            }
            let Some(place) = self.line_up(is_urgent)? else { return Ok(self.start()) };
            tokio::select! {
                biased;
                turn = place => if let (Ok(turn), None) = (turn, self.pause_left()) {
                    return Ok(turn);
                },
                () = errand.urgency_leaves(is_urgent) => {}
                () = sleep(BACKGROUND_PATIENCE), if !is_urgent => return Err(SourceError::GaveWay),
            }
        }
    }

    /// `None` if no limit applies.
    fn line_up(&self, is_urgent: bool) -> Result<Option<oneshot::Receiver<Turn>>, SourceError> {
        let mut state = self.state.lock();
        if !self.is_limited() {
            return Ok(None);
        }
        let line = if is_urgent { &mut state.clients } else { &mut state.background };
        if line.len() >= MAX_IN_LINE {
            return Err(if is_urgent { SourceError::NoTurn } else { SourceError::GaveWay });
        }
        let (sender, receiver) = oneshot::channel();
        line.push_back(sender);
        self.changed.notify_one();
        Ok(Some(receiver))
    }

    fn start(self: &Arc<Self>) -> Turn {
        self.under_way.fetch_add(1, Relaxed);
        Turn(self.clone())
    }

    pub(super) fn demand(&self) -> Demand {
        let state = &mut *self.state.lock();
        let [clients, background] = [&mut state.clients, &mut state.background].map(|line| {
            line.retain(|place| !place.is_closed());
            line.len() as u32
        });
        Demand { clients, background, under_way: self.under_way.load(Relaxed), ..Demand::default() }
    }

    /// Hands out turns, and counts those that nobody took.
    pub(super) fn admit(self: &Arc<Self>, grant: &Grant) -> u32 {
        let mut state = self.state.lock();
        let serve = |line: &mut Line, mut turns: u32| {
            while turns > 0
                && let Some(place) = line.pop_front()
            {
                turns -= u32::from(place.send(self.start()).is_ok());
            }
            turns
        };
        // A client that came after the report still goes first.
        let left = serve(&mut state.clients, grant.clients.saturating_add(grant.background));
        left.saturating_sub(grant.background) + serve(&mut state.background, left.min(grant.background))
    }

    pub(super) fn pause_left(&self) -> Option<Duration> {
        self.state.lock().paused_until?.checked_duration_since(Instant::now())
    }

    /// Pauses at the server's own word, which the other nodes are then told.
    pub fn pause(&self, length: Duration) {
        self.pause_here(length);
        self.told_to_pause.notify_one();
    }

    pub(super) fn pause_here(&self, length: Duration) {
        let mut state = self.state.lock();
        state.paused_until = state.paused_until.max(Some(Instant::now() + length.min(MAX_PAUSE)));
        state.dismiss();
    }
}

impl State {
    /// Makes all who wait look again at what applies to them.
    fn dismiss(&mut self) {
        self.clients.clear();
        self.background.clear();
    }
}

/// The pause that an answer asks for (RFC 9110, 10.2.3).
pub(crate) fn retry_after(status: StatusCode, headers: &HeaderMap) -> Option<Duration> {
    if !matches!(status, StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE) {
        return None;
    }
    let text = |name| Some(headers.get(name)?.to_str().ok()?.trim());
    let date = |name| httpdate::parse_http_date(text(name)?).ok();
    let value = text(header::RETRY_AFTER).filter(|value| !value.is_empty())?;
    let pause = if value.bytes().all(|byte| byte.is_ascii_digit()) {
        value.parse().map_or(MAX_PAUSE, Duration::from_secs)
    } else {
        // By the server's own clock, which need not agree with ours.
        date(header::RETRY_AFTER)?.duration_since(date(header::DATE).unwrap_or_else(SystemTime::now)).ok()?
    };
    Some(pause.min(MAX_PAUSE)).filter(|pause| !pause.is_zero())
}

#[cfg(test)]
mod tests {
    use axum::http::HeaderValue;

    use super::*;

    #[test]
    fn retry_after_is_seconds_or_a_date_and_is_capped() {
        for (status, value, seconds) in [
            (429, "2", Some(2)),
            (503, " 7 ", Some(7)),
            (429, "99999999999999999999999", Some(300)),
            (429, "Sun, 06 Nov 1994 08:50:07 GMT", Some(30)),
            (503, "Sunday, 06-Nov-94 08:49:40 GMT", Some(3)),
            (429, "Sun, 06 Nov 1994 08:00:00 GMT", None),
            (429, "0", None),
            (429, "-1", None),
            (429, "", None),
            (500, "2", None),
        ] {
            let headers = [(header::RETRY_AFTER, value), (header::DATE, "Sun, 06 Nov 1994 08:49:37 GMT")];
            let headers = headers.into_iter().map(|(name, value)| (name, HeaderValue::from_static(value))).collect();
            let pause = retry_after(StatusCode::from_u16(status).unwrap(), &headers);
            assert_eq!(pause, seconds.map(Duration::from_secs), "{status} {value}");
        }
    }
}
