//! A tile server that counts its requests and misbehaves on demand.

use std::{
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::{
    Router,
    extract::Request,
    http::HeaderMap,
    response::{IntoResponse, Response},
};
use tokio::{net::TcpListener, sync::watch};
use tokio_util::task::AbortOnDropHandle;

use super::png;

#[derive(Clone)]
pub struct Seen {
    /// The path and the query.
    pub target: String,
    pub headers: HeaderMap,
}

struct State {
    seen: Vec<Seen>,
    delay: Duration,
    answer: Box<dyn Fn(&Seen) -> Response + Send>,
}

pub struct Source {
    pub address: SocketAddr,
    state: Arc<Mutex<State>>,
    is_held: watch::Sender<bool>,
    _server: AbortOnDropHandle<std::io::Result<()>>,
}

impl Source {
    /// Answers each request with `png(target)`.
    pub async fn start() -> Self {
        let answer = Box::new(|seen: &Seen| png(&seen.target).into_response());
        let state = Arc::new(Mutex::new(State { seen: Vec::new(), delay: Duration::ZERO, answer }));
        let (shared, is_held) = (state.clone(), watch::Sender::new(false));
        let hold = is_held.subscribe();
        let router = Router::new().fallback(move |request: Request| {
            let seen = Seen { target: request.uri().to_string(), headers: request.headers().clone() };
            let mut state = shared.lock().unwrap();
            let (response, delay) = ((state.answer)(&seen), state.delay);
            state.seen.push(seen);
            let mut hold = hold.clone();
            async move {
                drop(hold.wait_for(|is_held| !is_held).await);
                tokio::time::sleep(delay).await;
                response
            }
        });
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let server = tokio::spawn(axum::serve(listener, router).into_future());
        Self { address, state, is_held, _server: AbortOnDropHandle::new(server) }
    }

    pub fn url(&self) -> String {
        format!("http://{}/{{z}}/{{x}}/{{y}}", self.address)
    }

    pub fn answer_with<R: IntoResponse>(&self, answer: impl Fn(&Seen) -> R + Send + 'static) {
        self.state.lock().unwrap().answer = Box::new(move |seen| answer(seen).into_response());
    }

    /// From now on, answers each request with `png(edition + target)`.
    pub fn draw(&self, edition: &'static str) {
        self.answer_with(move |seen| png(&format!("{edition}{}", seen.target)));
    }

    pub fn delay(&self, delay: Duration) {
        self.state.lock().unwrap().delay = delay;
    }

    /// Keeps every answer back until told otherwise, for a test that must act while a fetch is under way.
    pub fn hold(&self, is_held: bool) {
        self.is_held.send_replace(is_held);
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.state.lock().unwrap().seen.clone()
    }

    pub fn fetches(&self) -> usize {
        self.state.lock().unwrap().seen.len()
    }
}
