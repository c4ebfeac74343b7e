//! One connection to a peer that all requests share, for those that it answers at once from memory. They travel in
//! batches, which saves both nodes system calls and wake-ups. Whatever fails here is asked again in the usual way.

use std::{net::SocketAddr, time::Duration};

use axum::http::HeaderValue;
use bytes::{Buf, BytesMut};
use parking_lot::Mutex;
use tilefleet_core::tile::TileKey;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::tcp::{ReadHalf, WriteHalf},
    sync::{mpsc, oneshot},
    time::{Instant, timeout, timeout_at},
};

use super::{
    links::{self, Fetched, IDLE_TIME},
    protocol::{MAX_QUICK_BYTES, TILES_PATH},
};

/// The most requests that wait to be sent, and the most that wait for their replies.
const DEPTH: usize = 256;
const BATCH: usize = 64;
const READ_BYTES: usize = 64 << 10;
/// From a request's start to its reply, however many are before it. It is less than it takes to find a peer frozen.
const PATIENCE: Duration = Duration::from_millis(500);

/// With its deadline.
type Asker = (oneshot::Sender<Fetched>, Instant);
type Queue = mpsc::Sender<(TileKey, Asker)>;

#[derive(Default)]
pub(super) struct Pipeline(Mutex<Option<(SocketAddr, Queue)>>);

impl Pipeline {
    pub async fn get(&self, address: SocketAddr, key: TileKey, bearer: &HeaderValue) -> Option<Fetched> {
        let (asker, reply) = oneshot::channel();
        {
            let mut open = self.0.lock();
            open.take_if(|(to, queue)| *to != address || queue.is_closed());
            let (_, queue) = open.get_or_insert_with(|| {
                let (queue, requests) = mpsc::channel(DEPTH);
                tokio::spawn(run(address, bearer.clone(), requests));
                (address, queue)
            });
            queue.try_send((key, (asker, Instant::now() + PATIENCE))).ok()?;
        }
        reply.await.ok()
    }
}

/// Ends at the first fault, since replies are matched to requests by their order alone.
async fn run(address: SocketAddr, bearer: HeaderValue, requests: mpsc::Receiver<(TileKey, Asker)>) -> Option<()> {
    let mut stream = timeout(PATIENCE, links::connect(address)).await.ok()??;
    let ((reader, writer), (sent, waiting)) = (stream.split(), mpsc::channel(DEPTH));
    tokio::select! {
        biased;
        end = receive(reader, waiting) => end,
        end = send(writer, &bearer, requests, sent) => end,
    }
}

async fn send(
    mut writer: WriteHalf<'_>,
    bearer: &HeaderValue,
    mut requests: mpsc::Receiver<(TileKey, Asker)>,
    sent: mpsc::Sender<Asker>,
) -> Option<()> {
    let mut output = Vec::new();
    loop {
        let first = requests.recv().await?;
        // The other tasks that are ready add theirs meanwhile.
        tokio::task::yield_now().await;
        let others = std::iter::from_fn(|| requests.try_recv().ok());
        for (key, asker) in std::iter::once(first).chain(others).take(BATCH) {
            links::write_request(&mut output, format_args!("{TILES_PATH}/quick/{key}"), bearer);
            sent.send(asker).await.ok()?;
        }
        writer.write_all(&output).await.ok()?;
        output.clear();
    }
}

async fn receive(mut reader: ReadHalf<'_>, mut waiting: mpsc::Receiver<Asker>) -> Option<()> {
    let mut input = BytesMut::new();
    loop {
        let (asker, deadline) = timeout(Duration::from_millis(IDLE_TIME), waiting.recv()).await.ok()??;
        // The reply is read even if its client has hung up.
        let _ = asker.send(timeout_at(deadline, next_reply(&mut reader, &mut input)).await.ok()??);
    }
}

async fn next_reply(reader: &mut ReadHalf<'_>, input: &mut BytesMut) -> Option<Fetched> {
    let mut read_more = async |input: &mut BytesMut| {
        input.reserve(READ_BYTES);
        reader.read_buf(input).await.ok().filter(|read| *read > 0)
    };
    let head = loop {
        if let Some(head) = links::parse_head(input).ok()? {
            break head;
        }
        read_more(input).await?;
    };
    let length = Some(head.body_bytes).filter(|length| *length <= MAX_QUICK_BYTES)?;
    input.advance(head.bytes);
    let mut body = Vec::with_capacity(length);
    loop {
        let at_hand = input.len().min(length - body.len());
        body.extend_from_slice(&input[..at_hand]);
        input.advance(at_hand);
        if body.len() == length {
            return Some((head.response, body));
        }
        read_more(input).await?;
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;
    use tilefleet_core::tile::{Coord, LayerId};
    use tokio::{
        io::{AsyncBufReadExt, BufReader},
        net::TcpListener,
    };

    use super::*;

    fn key(x: u32) -> TileKey {
        TileKey::new(LayerId(1), Coord::new(20, x, 0))
    }

    fn body(key: TileKey) -> String {
        key.to_string().repeat(key.coord().x as usize * 20)
    }

    /// It breaks off each connection in the middle of its 40th reply.
    async fn peer(listener: TcpListener) {
        loop {
            let (mut stream, _) = listener.accept().await.unwrap();
            let (reader, mut writer) = stream.split();
            let (mut lines, mut replies) = (BufReader::new(reader).lines(), 0);
            while replies < 40
                && let Ok(Some(line)) = lines.next_line().await
            {
                let Some(rest) = line.strip_prefix("GET /v1/tiles/quick/") else { continue };
                let body = body(rest.trim_end_matches(" HTTP/1.1").parse().unwrap());
                let reply = format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{body}", body.len());
                replies += 1;
                let _ = writer.write_all(&reply.as_bytes()[..reply.len() - usize::from(replies == 40)]).await;
            }
            // Closing with requests unread would discard the replies too.
            let _ = writer.shutdown().await;
            while let Ok(Some(_)) = lines.next_line().await {}
        }
    }

    #[tokio::test]
    async fn a_peer_that_trickles_replies_is_given_up_for_all_who_wait() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, pipeline, bearer) =
            (listener.local_addr().unwrap(), Pipeline::default(), HeaderValue::from_static("t"));
        tokio::spawn(async move {
            let (mut stream, _) = listener.accept().await.unwrap();
            while stream.write_all(b"HTTP/1.1 200 OK\r\ncontent-length: 0\r\n\r\n").await.is_ok() {
                tokio::time::sleep(PATIENCE / 2).await;
            }
        });
        let replies = join_all((0..20).map(|x| pipeline.get(address, key(x), &bearer))).await;
        assert!(replies[19].is_none());
    }

    #[tokio::test]
    async fn each_asker_gets_its_own_tile_or_none_while_others_hang_up_and_connections_break() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (address, pipeline, bearer) =
            (listener.local_addr().unwrap(), Pipeline::default(), HeaderValue::from_static("t"));
        tokio::spawn(peer(listener));
        let mut answered = 0;
        for _ in 0..10 {
            let replies = join_all((0..100).map(async |x| {
                futures::future::poll_immediate(pipeline.get(address, key(x + 1), &bearer)).await;
                let reply = pipeline.get(address, key(x), &bearer).await;
                reply.map(|(_, bytes)| assert_eq!(bytes, body(key(x)).as_bytes()))
            }));
            answered += replies.await.iter().flatten().count();
        }
        // More than one connection's worth.
        assert!((40..1000).contains(&answered), "{answered}");
    }
}
