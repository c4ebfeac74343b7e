//! Calls to peers' admin ports.

use std::{net::SocketAddr, time::Duration};

use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use reqwest::{Client, RequestBuilder, Response};
use serde::de::DeserializeOwned;
use tilefleet_core::{tile::TileKey, wire};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::{
    Ask, Peer, links,
    protocol::{self, Hello, Reply},
};
use crate::{
    StartError, clock,
    content::MAX_TILE_BYTES,
    failure::{Failure, HomeFailure},
    handover::parcel::PARCELS_PATH,
    layer::LiveLayer,
    node::Node,
    source::Forwarded,
    tile::Answer,
};

/// A peer that takes longer to answer a heartbeat counts as down.
const HEARTBEAT_TIMEOUT: Duration = Duration::from_millis(1200);
/// The time for a call that waits on no source.
const TRANSFER_TIMEOUT: Duration = Duration::from_secs(5);
/// A heartbeat, or what stands before a tile in a parcel.
const MAX_DESCRIPTION_BYTES: usize = 4096;

static LARGE_BODIES: Semaphore = Semaphore::const_new(wire::MAX_DOCUMENT_BYTES);

pub(crate) struct PeerClient {
    client: Client,
    bearer: HeaderValue,
}

impl PeerClient {
    pub fn new(token: &str) -> Result<Self, StartError> {
        let is_usable = !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
        let mut bearer =
            HeaderValue::try_from(format!("Bearer {token}")).ok().filter(|_| is_usable).ok_or(StartError::Token)?;
        bearer.set_sensitive(true);
        let client = Client::builder()
            .default_headers(HeaderMap::from_iter([(header::AUTHORIZATION, bearer.clone())]))
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .tls_certs_only([])
            .pool_idle_timeout(Duration::from_millis(links::IDLE_TIME))
            .build()?;
        Ok(Self { client, bearer })
    }

    pub(super) async fn greet(&self, address: SocketAddr, hello: &Hello) -> Option<Hello> {
        let request = self.request(Method::POST, address, protocol::HEARTBEAT_PATH).body(wire::encode(hello));
        tokio::select! {
            body = async { read(&mut request.send().await.ok()?, MAX_DESCRIPTION_BYTES).await } => wire::decode(&body?).ok(),
            () = clock::patience(HEARTBEAT_TIMEOUT) => None,
        }
    }

    /// Sends a document, and gives the short answer if it was taken.
    pub async fn post(&self, address: SocketAddr, path: &str, body: Vec<u8>, timeout: Duration) -> Option<Vec<u8>> {
        let response = self.request(Method::POST, address, path).body(body).timeout(timeout).send().await.ok()?;
        read(&mut response.error_for_status().ok()?, MAX_DESCRIPTION_BYTES).await
    }

    /// A plan, or an excerpt of the purge log.
    pub async fn document<T: DeserializeOwned + Send + 'static>(&self, address: SocketAddr, path: &str) -> Option<T> {
        let mut response = self.request(Method::GET, address, path).timeout(TRANSFER_TIMEOUT).send().await.ok()?;
        let body = read(&mut response, wire::MAX_DOCUMENT_BYTES).await?;
        tokio::task::spawn_blocking(move || wire::decode(&body)).await.ok()?.ok()
    }

    /// The bytes that the peer evicted for the parcel, or `None` if it did not take it.
    pub async fn deliver(&self, peer: &Peer, parcel: Vec<u8>, allowance: u64) -> Option<u64> {
        let request = self.request(Method::POST, peer.address(), &format!("{PARCELS_PATH}/{allowance}"));
        let delivery = async {
            let mut response =
                request.body(parcel).timeout(TRANSFER_TIMEOUT).send().await.ok()?.error_for_status().ok()?;
            str::from_utf8(&read(&mut response, MAX_DESCRIPTION_BYTES).await?).ok()?.parse().ok()
        };
        tokio::select! {
            displaced = delivery => displaced,
            () = peer.down() => None,
        }
    }

    fn request(&self, method: Method, address: SocketAddr, path: &str) -> RequestBuilder {
        self.client.request(method, format!("http://{address}{path}"))
    }
}

impl Node {
    pub async fn ask(&self, peer: &Peer, layer: &LiveLayer, key: TileKey, ask: Ask<'_>) -> Reply {
        let found = match self.ask_quickly(peer, key, ask).await {
            Some(answer) => Some(answer),
            None => Box::pin(self.ask_patiently(peer, layer, key, ask)).await?,
        };
        // The peer may not have heard of the newest purge yet.
        Ok(found.filter(|answer| self.store.purges.spares(answer.key, &answer.tile)))
    }

    /// The tile, if the peer has it fresh in memory and nothing goes wrong.
    async fn ask_quickly(&self, peer: &Peer, key: TileKey, ask: Ask<'_>) -> Option<Answer> {
        if matches!(ask, Ask::Copy) || !peer.is_up() {
            return None;
        }
        let (response, body) = peer.pipeline.get(peer.address(), key, &self.peer_client.bearer).await?;
        if response.status() != StatusCode::OK {
            return None;
        }
        self.metrics.peer_requests.inc();
        note_load(peer, response.headers());
        protocol::decode(response.headers(), body, key, clock::now())
    }

    async fn ask_patiently(&self, peer: &Peer, layer: &LiveLayer, key: TileKey, ask: Ask<'_>) -> Reply {
        let source = matches!(ask, Ask::Home(..)).then_some(layer);
        self.call_peer(peer, &ask.target(key), source, |response, body| match response.status() {
            StatusCode::OK => protocol::decode(response.headers(), body, key, clock::now()).map(Some),
            StatusCode::NOT_FOUND => Some(None),
            _ => None,
        })
        .await
    }

    pub async fn forward_to(&self, peer: &Peer, layer: &LiveLayer, query: &str) -> Result<Forwarded, HomeFailure> {
        let target = format!("{}/{}?{query}", protocol::ENQUIRIES_PATH, layer.settings.id);
        self.call_peer(peer, &target, Some(layer), |response, body| {
            let media_type = response.headers().get(header::CONTENT_TYPE).cloned();
            (response.status() == StatusCode::OK).then(|| Forwarded { media_type, body: body.into() })
        })
        .await
    }

    /// A peer may wait long on the `source` of a layer, so it is heartbeats that end a call to a
    /// frozen one. The deadline is only for one that answers those and nothing else.
    pub async fn call_peer<T>(
        &self,
        peer: &Peer,
        target: &str,
        source: Option<&LiveLayer>,
        decode: impl FnOnce(&axum::http::Response<()>, Vec<u8>) -> Option<T>,
    ) -> Result<T, HomeFailure> {
        let source_time = source.map_or(Duration::ZERO, |layer| 2 * layer.settings.source.timeout());
        let address = peer.address();
        self.metrics.peer_requests.inc();
        let reply = tokio::select! {
            biased;
            reply = peer.links.get(address, target, &self.peer_client.bearer, MAX_TILE_BYTES + MAX_DESCRIPTION_BYTES) => reply,
            () = peer.down() => None,
            () = clock::patience(source_time + TRANSFER_TIMEOUT) => None,
        };
        let no_answer = || {
            self.metrics.peer_failures.inc();
            HomeFailure::local(Failure::NoHome)
        };
        // Only silence marks a peer down. A reply that makes no sense may be due to this one request.
        let Some((response, body)) = reply else {
            peer.set_up(address, false);
            return Err(no_answer());
        };
        note_load(peer, response.headers());
        match protocol::decode_failure(response.status(), response.headers(), &body) {
            Some(failure) => Err(failure),
            None => decode(&response, body).ok_or_else(no_answer),
        }
    }
}

fn note_load(peer: &Peer, headers: &HeaderMap) {
    if let Some(load) = headers.get(protocol::LOAD).and_then(|load| load.to_str().ok()?.parse().ok()) {
        peer.set_load(load);
    }
}

/// Any number of small bodies is bounded by the limit on connections. Large ones take turns.
pub(super) async fn claim(length: usize) -> Option<SemaphorePermit<'static>> {
    if length > 64 << 10 { LARGE_BODIES.acquire_many(length as u32).await.ok() } else { None }
}

async fn read(response: &mut Response, limit: usize) -> Option<Vec<u8>> {
    // A node always says the length, and the HTTP library holds it to that.
    let length = usize::try_from(response.content_length()?).ok().filter(|length| *length <= limit)?;
    let _claim = claim(length).await;
    let mut body = Vec::with_capacity(length);
    while let Some(chunk) = response.chunk().await.ok()? {
        body.extend_from_slice(&chunk);
    }
    Some(body)
}
