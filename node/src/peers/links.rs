//! Kept connections to one peer, each for one request at a time. A general HTTP client spends more CPU on
//! each than the rest of the hop does. Here the other end is a node, which always says its body's length.

use std::{fmt::Display, future::poll_fn, io::Write, mem::MaybeUninit, net::SocketAddr, pin::Pin, task::Poll};

use axum::http::{HeaderName, HeaderValue, Response, StatusCode, header};
use parking_lot::Mutex;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use tilefleet_core::Millis;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWriteExt, ReadBuf},
    net::TcpStream,
};

use super::client::claim;
use crate::clock;

const MAX_IDLE: usize = 256;
/// Well before the peer would close it, so that the two never race.
pub(super) const IDLE_TIME: Millis = 30_000;
const MAX_HEADERS: usize = 32;
const MAX_HEAD_BYTES: usize = 8 << 10;
const NOT_IN_TARGETS: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'<').add(b'>');

/// The most lately used is last.
#[derive(Default)]
pub(super) struct Links(Mutex<Vec<Link>>);

struct Link {
    stream: TcpStream,
    address: SocketAddr,
    used_at: Millis,
}

/// A reply's head, and its body.
pub(super) type Fetched = (Response<()>, Vec<u8>);

impl Links {
    /// `None` if no whole reply of at most `limit` bytes came. Dropping the future closes its connection.
    pub async fn get(&self, address: SocketAddr, target: &str, bearer: &HeaderValue, limit: usize) -> Option<Fetched> {
        let mut request = Vec::with_capacity(256);
        write_request(&mut request, utf8_percent_encode(target, NOT_IN_TARGETS), bearer);
        let mut kept = self.0.lock().pop().filter(|link| link.address == address).map(|link| link.stream);
        // A connection may have been closed under us, which says little about the peer.
        for _ in 0..2 {
            let mut stream = match kept.take() {
                Some(stream) => stream,
                None => connect(address).await?,
            };
            if let Some((head, body)) = exchange(&mut stream, &request, limit).await {
                let mut idle = self.0.lock();
                if idle.len() < MAX_IDLE && !head.headers().contains_key(header::CONNECTION) {
                    idle.push(Link { stream, address, used_at: clock::now() });
                }
                return Some((head, body));
            }
        }
        None
    }

    pub fn close_unused(&self, now: Millis) {
        self.0.lock().retain(|link| now < link.used_at + IDLE_TIME);
    }
}

pub(super) async fn connect(address: SocketAddr) -> Option<TcpStream> {
    TcpStream::connect(address).await.ok().filter(|stream| stream.set_nodelay(true).is_ok())
}

pub(super) fn write_request(output: &mut Vec<u8>, target: impl Display, bearer: &HeaderValue) {
    let _ = write!(output, "GET {target} HTTP/1.1\r\nhost: peer\r\nauthorization: ");
    output.extend_from_slice(bearer.as_bytes());
    output.extend_from_slice(b"\r\n\r\n");
}

async fn exchange(stream: &mut TcpStream, request: &[u8], limit: usize) -> Option<Fetched> {
    stream.write_all(request).await.ok()?;
    let (Head { response, body_bytes: length, .. }, mut body) = start_of_reply(stream).await?;
    if length > limit || body.len() > length {
        return None;
    }
    let _claim = claim(length).await;
    body.reserve_exact(length - body.len());
    while body.len() < length {
        let missing = (length - body.len()) as u64;
        stream.take(missing).read_buf(&mut body).await.ok().filter(|read| *read > 0)?;
    }
    Some((response, body))
}

/// The head, and what has arrived of the body. The buffer is on the stack, so a request that
/// waits on a slow source has none.
async fn start_of_reply(stream: &mut TcpStream) -> Option<(Head, Vec<u8>)> {
    let mut unfinished = Vec::new();
    poll_fn(|context| {
        loop {
            let mut space = [const { MaybeUninit::uninit() }; 2 * MAX_HEAD_BYTES];
            let mut buffer = ReadBuf::uninit(&mut space);
            buffer.put_slice(&unfinished);
            let read = std::task::ready!(Pin::new(&mut *stream).poll_read(context, &mut buffer));
            let input = buffer.filled();
            if read.is_err() || input.len() == unfinished.len() {
                return Poll::Ready(None);
            }
            match parse_head(input) {
                Ok(None) => unfinished = input.into(),
                Ok(Some(head)) => {
                    let body = input[head.bytes..].into();
                    return Poll::Ready(Some((head, body)));
                }
                Err(Malformed) => return Poll::Ready(None),
            }
        }
    })
    .await
}

pub(super) struct Head {
    pub response: Response<()>,
    pub bytes: usize,
    pub body_bytes: usize,
}

pub(super) struct Malformed;

/// `None` if it has not all arrived.
pub(super) fn parse_head(input: &[u8]) -> Result<Option<Head>, Malformed> {
    let mut lines = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut raw = httparse::Response::new(&mut lines);
    match raw.parse(input) {
        Ok(httparse::Status::Partial) if input.len() < MAX_HEAD_BYTES => Ok(None),
        Ok(httparse::Status::Complete(bytes)) => {
            let (response, body_bytes) = head_of(&raw).ok_or(Malformed)?;
            Ok(Some(Head { response, bytes, body_bytes }))
        }
        _ => Err(Malformed),
    }
}

fn head_of(raw: &httparse::Response) -> Option<(Response<()>, usize)> {
    let mut head = Response::new(());
    *head.status_mut() = StatusCode::from_u16(raw.code?).ok()?;
    let (headers, mut length) = (head.headers_mut(), None);
    headers.reserve(raw.headers.len());
    for line in &*raw.headers {
        match HeaderName::from_bytes(line.name.as_bytes()).ok()? {
            header::DATE => {}
            header::CONTENT_LENGTH if length.is_none() => length = Some(str::from_utf8(line.value).ok()?.parse().ok()?),
            header::CONTENT_LENGTH | header::TRANSFER_ENCODING => return None,
            name => drop(headers.append(name, HeaderValue::from_bytes(line.value).ok()?)),
        }
    }
    Some((head, length?))
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    /// The bodies that two requests get from a peer that says `reply` once on each connection.
    async fn bodies(reply: &'static str, step: usize) -> [Option<Vec<u8>>; 2] {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, links) = (listener.local_addr().unwrap(), Links::default());
        let peer = async {
            loop {
                let (mut stream, _) = listener.accept().await.unwrap();
                let mut request = [0; 256];
                let length = stream.read(&mut request).await.unwrap();
                assert!(request[..length].starts_with(b"GET /a%20b%0D%0A HTTP/1.1\r\n"));
                stream.set_nodelay(true).unwrap();
                for piece in reply.as_bytes().chunks(step) {
                    let _ = stream.write_all(piece).await;
                    tokio::task::yield_now().await;
                }
            }
        };
        let get = async || Some(links.get(address, "/a b\r\n", &HeaderValue::from_static("t"), 4).await?.1);
        tokio::select! {
            bodies = async { [get().await, get().await] } => bodies,
            never = peer => never,
        }
    }

    #[tokio::test]
    async fn only_a_whole_reply_counts_and_a_closed_connection_is_replaced() {
        for (reply, expected) in [
            ("HTTP/1.1 200 OK\r\ncontent-length: 4\r\n\r\ntile", Some("tile")),
            ("HTTP/1.1 404 Not Found\r\ncontent-length: 0\r\n\r\n", Some("")),
            ("HTTP/1.1 200 OK\r\ncontent-length: 4\r\n\r\ntil", None),
            ("HTTP/1.1 200 OK\r\ncontent-length: 5\r\n\r\ntiles", None),
            ("HTTP/1.1 200 OK\r\n\r\ntile", None),
            ("HTTP/1.1 200 OK\r\ncontent-length: 4\r\ncontent-length: 2\r\n\r\ntile", None),
            ("HTTP/1.1 200 OK\r\ncontent-length: 4\r\ntransfer-encoding: chunked\r\n\r\ntile", None),
            ("HTTP/1.1 200 OK\r\ncontent-len", None),
            ("tile", None),
        ] {
            for step in [1, 100] {
                assert_eq!(bodies(reply, step).await, [expected.map(Vec::from), expected.map(Vec::from)], "{reply:?}");
            }
        }
    }
}
