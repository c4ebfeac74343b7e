//! A tile server that writes its own HTTP, since no library would send some of its answers.

use std::{
    io,
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::Duration,
};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    sync::watch,
    task::JoinSet,
    time::timeout,
};
use tokio_util::task::AbortOnDropHandle;

use crate::support::{gzip, png};

const ERROR_PAGE: &[u8] = b"<?xml version=\"1.0\"?><ServiceExceptionReport>busy</ServiceExceptionReport>";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mood {
    Well,
    /// Often slower than a heartbeat may be, but right.
    Slow,
    Down,
    Lying,
}

/// The right bytes for a path. They differ for each, and one in 16 takes several reads.
pub fn tile_at(path: &str) -> Vec<u8> {
    let digest = path.bytes().fold(0usize, |digest, byte| (digest * 31 + usize::from(byte)) % 1009);
    let text = path.repeat(if digest % 16 == 0 { 4000 } else { 8 + digest % 100 });
    if path.contains("/vector/") { field(3, &field(1, text.as_bytes())) } else { png(&text) }
}

/// A length-delimited field of a protocol buffer.
fn field(number: u8, value: &[u8]) -> Vec<u8> {
    let (mut bytes, mut length) = (vec![number << 3 | 2], value.len());
    while length >= 0x80 {
        bytes.push(length as u8 | 0x80);
        length >>= 7;
    }
    [&bytes, &[length as u8][..], value].concat()
}

pub struct Source {
    pub address: SocketAddr,
    _server: AbortOnDropHandle<()>,
}

impl Source {
    pub async fn start(mood: watch::Receiver<Mood>, seed: u64) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, dice) =
            (listener.local_addr().unwrap(), Arc::new(Mutex::new(Xoshiro256PlusPlus::seed_from_u64(seed))));
        let server = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            loop {
                connections.spawn(serve(listener.accept().await.unwrap().0, mood.clone(), dice.clone()));
                while connections.try_join_next().is_some() {}
            }
        });
        Self { address, _server: AbortOnDropHandle::new(server) }
    }
}

async fn serve(
    stream: TcpStream,
    mut mood: watch::Receiver<Mood>,
    dice: Arc<Mutex<Xoshiro256PlusPlus>>,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let mut stream = BufReader::new(stream);
    loop {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            if stream.read_line(&mut head).await? == 0 {
                return Ok(());
            }
        }
        let tile = tile_at(head.split(' ').nth(1).unwrap());
        let (now, draw) = (*mood.borrow_and_update(), dice.lock().unwrap().random_range(0..1 << 24));
        match now {
            Mood::Well => {}
            Mood::Slow => drop(timeout(Duration::from_millis(draw as u64 % 2500), mood.changed()).await),
            Mood::Down if draw % 2 == 0 => return Ok(()),
            Mood::Down => return stream.write_all(&reply("503 Service Unavailable", "content-length: 0", b"")).await,
            Mood::Lying => return stream.write_all(&lie(&tile, draw)).await,
        }
        stream.write_all(&claiming(tile.len(), &tile)).await?;
    }
}

/// A 200 that is not the tile. The connection closes after it.
fn lie(tile: &[u8], draw: usize) -> Vec<u8> {
    let part = |whole: &[u8]| whole[..=draw / 9 % (whole.len() - 1)].to_vec();
    let (cut, cut_gzip) = (part(tile), part(&gzip(tile)));
    let unfinished_chunks = [format!("{:x}\r\n", cut.len()).as_bytes(), &cut, b"\r\n"].concat();
    match draw % 9 {
        0 => claiming(ERROR_PAGE.len(), ERROR_PAGE),
        1 => claiming(tile.len(), &cut),
        2 => claiming(tile.len(), b""),
        3 => claiming(cut.len(), &cut),
        4 => claiming(cut.len(), tile),
        5 => reply("200 OK", "transfer-encoding: chunked", &unfinished_chunks),
        6 => reply("200 OK", "content-encoding: gzip", &cut_gzip),
        7 => reply("200 OK", "connection: close", &cut),
        _ => reply("200 OK", "connection: close", b""),
    }
}

fn claiming(length: usize, body: &[u8]) -> Vec<u8> {
    reply("200 OK", &format!("content-length: {length}"), body)
}

fn reply(status: &str, header: &str, body: &[u8]) -> Vec<u8> {
    [format!("HTTP/1.1 {status}\r\n{header}\r\n\r\n").as_bytes(), body].concat()
}
