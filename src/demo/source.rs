//! The demo's tile server: an ordinary XYZ source on a loopback port, about as slow as a real renderer.

use std::{net::Ipv4Addr, sync::Arc, time::Duration};

use anyhow::Context;
use axum::{
    Router,
    extract::{Path, State},
    http::{StatusCode, header},
    response::{IntoResponse, Response},
    routing::get,
};
use tilefleet_core::tile::Coord;
use tokio::{
    net::TcpListener,
    sync::Semaphore,
    task::spawn_blocking,
    time::{Instant, sleep_until},
};
use tokio_util::task::AbortOnDropHandle;

use super::world::World;

const RENDER_TIME_MS: std::ops::Range<u64> = 100..300;
/// Tiles that are drawn at once, which bounds the cores that drawing can take.
const PAINTERS: usize = 2;

/// Serves until it is dropped.
pub struct Source {
    pub url_template: String,
    _server: AbortOnDropHandle<std::io::Result<()>>,
}

struct Renderer {
    world: World,
    painters: Arc<Semaphore>,
}

impl Source {
    pub async fn start() -> anyhow::Result<Self> {
        let renderer =
            Renderer { world: spawn_blocking(World::load).await??, painters: Semaphore::new(PAINTERS).into() };
        let router = Router::new().route("/{z}/{x}/{y}", get(tile)).with_state(Arc::new(renderer));
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.context("opening the source's port")?;
        Ok(Self {
            url_template: format!("http://{}/{{z}}/{{x}}/{{y}}", listener.local_addr()?),
            _server: AbortOnDropHandle::new(tokio::spawn(axum::serve(listener, router).into_future())),
        })
    }
}

async fn tile(State(renderer): State<Arc<Renderer>>, Path((z, x, y)): Path<(u8, u32, u32)>) -> Response {
    let coord = Coord::new(z, x, y);
    if !World::has(coord) {
        return StatusCode::NOT_FOUND.into_response();
    }
    let ready = Instant::now() + Duration::from_millis(rand::random_range(RENDER_TIME_MS));
    let drawn = draw(renderer, coord).await;
    sleep_until(ready).await;
    match drawn {
        Ok(png) => ([(header::CONTENT_TYPE, "image/png")], png).into_response(),
        Err(error) => {
            tracing::error!(%coord, "the demo's source failed: {error:#}");
            StatusCode::INTERNAL_SERVER_ERROR.into_response()
        }
    }
}

async fn draw(renderer: Arc<Renderer>, coord: Coord) -> anyhow::Result<Vec<u8>> {
    let painter = renderer.painters.clone().acquire_owned().await?;
    let work = move || {
        let _until_drawn = painter;
        renderer.world.draw(coord)
    };
    spawn_blocking(work).await?
}
