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
use tokio::net::TcpListener;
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
    _server: AbortOnDropHandle<std::io::Result<()>>,
}

impl Source {
    /// Answers each request with `png(target)`.
    pub async fn start() -> Self {
        let answer = Box::new(|seen: &Seen| png(&seen.target).into_response());
        let state = Arc::new(Mutex::new(State { seen: Vec::new(), delay: Duration::ZERO, answer }));
        let shared = state.clone();
        let router = Router::new().fallback(move |request: Request| {
            let seen = Seen { target: request.uri().to_string(), headers: request.headers().clone() };
            let mut state = shared.lock().unwrap();
            let (response, delay) = ((state.answer)(&seen), state.delay);
            state.seen.push(seen);
            async move {
                tokio::time::sleep(delay).await;
                response
            }
        });
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let server = tokio::spawn(axum::serve(listener, router).into_future());
        Self { address, state, _server: AbortOnDropHandle::new(server) }
    }

    pub fn url(&self) -> String {
        format!("http://{}/{{z}}/{{x}}/{{y}}", self.address)
    }

    pub fn answer_with<R: IntoResponse>(&self, answer: impl Fn(&Seen) -> R + Send + 'static) {
        self.state.lock().unwrap().answer = Box::new(move |seen| answer(seen).into_response());
    }

    pub fn delay(&self, delay: Duration) {
        self.state.lock().unwrap().delay = delay;
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.state.lock().unwrap().seen.clone()
    }

    pub fn fetches(&self) -> usize {
        self.state.lock().unwrap().seen.len()
    }
}
