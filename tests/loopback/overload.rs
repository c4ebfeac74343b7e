//! Under more than it can take, a node still serves its hits and stays within its memory.
#![cfg(target_os = "linux")]

use std::{io::ErrorKind, net::SocketAddr, process::Stdio, time::Duration};

use futures::future::join_all;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpSocket, TcpStream},
    process::Command,
    sync::{Mutex, MutexGuard},
    time::sleep,
};

use crate::support::*;

/// The tests with thousands of connections take turns, so that they fit in a modest limit on open files.
async fn many_files() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::const_new(());
    assert!(rlimit::increase_nofile_limit(u64::MAX).unwrap() >= 16_384, "this needs a higher ulimit -Hn");
    TURN.lock().await
}

fn one_node(layers: &[Value], fields: &Value) -> Value {
    spec(layers, &merged(json!({"pools": [{"name": "one", "cacheCapacity": "8Mi"}]}), fields))
}

/// A node that holds the tile which `assert_hit` asks for.
async fn warm(layers: &[Value], fields: &Value) -> Served {
    let served = Served::spec(&one_node(layers, fields), &[]).await;
    served.nodes[0].get("map/0/0/0.png").await;
    served
}

/// On a new connection.
async fn assert_hit(served: &Served) {
    let reply = served.nodes[0].get("map/0/0/0.png").await;
    reply.assert_tile(&png("/0/0/0"));
    assert_eq!(reply.cache(), "HIT");
}

fn peak_mebibytes(served: &Served) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", served.process.child.id().unwrap())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    peak.trim().trim_end_matches(" kB").parse::<u64>().unwrap() >> 10
}

#[track_caller]
fn assert_grew_under(served: &Served, before: u64, mebibytes: u64) {
    let growth = peak_mebibytes(served).saturating_sub(before);
    println!("the peak grew by {growth} MiB");
    assert!(growth < mebibytes);
}

async fn send(address: SocketAddr, text: &str) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    let mut client = socket.connect(address).await.unwrap();
    client.write_all(text.as_bytes()).await.unwrap();
    client
}

fn request(tile: &str) -> String {
    format!("GET /tiles/{tile} HTTP/1.1\r\nHost: t\r\n\r\n")
}

/// Reads all that has come.
fn is_closed(client: &TcpStream) -> bool {
    loop {
        match client.try_read(&mut [0; 4096]) {
            Ok(0) => return true,
            Ok(_) => {}
            Err(error) => return error.kind() != ErrorKind::WouldBlock,
        }
    }
}

#[tokio::test]
async fn at_three_times_what_the_source_can_bear_misses_are_shed_and_hits_flow() {
    let source = Source::start().await;
    let patience = json!({"source": {"xyz": {"url": source.url(), "timeout": "3s"}}});
    let limits = json!({"sourceLimits": [{"host": source.address.to_string(), "maxConcurrent": 4}]});
    let served = warm(&[layer(&source, &patience)], &limits).await;
    let before = peak_mebibytes(&served);
    // It draws 40 tiles a second, and is asked for 120 a second.
    source.delay(Duration::from_millis(100));
    let misses = join_all((0..720).map(async |x| {
        sleep(Duration::from_secs(x) / 120).await;
        (x, served.nodes[0].get(&format!("map/12/{x}/0.png")).await)
    }));
    let hits = async {
        loop {
            assert_hit(&served).await;
            sleep(Duration::from_millis(20)).await;
        }
    };
    let replies = tokio::select! { replies = misses => replies, never = hits => never };
    // On a machine that stands still, the source itself runs out of time.
    let timely = replies.iter().filter(|(_, reply)| reply.status != 504);
    let (drawn, shed): (Vec<_>, Vec<_>) = timely.partition(|(_, reply)| reply.status == 200);
    assert!(!drawn.is_empty() && !shed.is_empty(), "{} drawn, {} shed", drawn.len(), shed.len());
    for (x, reply) in drawn {
        reply.assert_tile(&png(&format!("/12/{x}/0")));
    }
    for (_, reply) in shed {
        assert!(reply.status == 503 && reply.header("retry-after").parse::<u32>().is_ok(), "{}", reply.whole());
    }
    assert_grew_under(&served, before, 24);
    assert_eq!(served.nodes[0].get("map/1/0/0.png").await.cache(), "MISS");
}

#[tokio::test]
async fn misses_beyond_the_waiting_room_are_refused_at_once_and_another_layer_still_has_a_place() {
    let _turn = many_files().await;
    let (healthy, hanging) = (Source::start().await, Source::start().await);
    hanging.delay(Duration::from_mins(10));
    let slow = json!({"name": "slow", "source": {"xyz": {"url": hanging.url(), "timeout": "10m"}}});
    let served = warm(&[layer(&healthy, &json!({})), layer(&hanging, &slow)], &json!({})).await;
    let (node, before, mut clients) = (&served.nodes[0], peak_mebibytes(&served), Vec::new());
    for x in 0..5000 {
        clients.push(send(node.address(), &request(&format!("slow/14/{x}/0.png"))).await);
    }
    let refused = async || node.metric("tilefleet_requests_total slow error").await;
    eventually("all but 3,072 are refused", async || refused().await == 5000 - 3072).await;
    let reply = node.get("slow/0/0/0.png").await;
    reply.assert_error(503, "too many");
    assert_eq!(reply.header("retry-after"), "1");
    assert_hit(&served).await;
    node.get("map/1/0/0.png").await.assert_tile(&png("/1/0/0"));
    assert_grew_under(&served, before, 64);
}

#[tokio::test]
async fn five_thousand_idle_or_trickling_connections_cost_little_and_the_trickles_are_cut_off() {
    let _turn = many_files().await;
    let source = Source::start().await;
    let served = warm(&[layer(&source, &json!({}))], &json!({})).await;
    let (node, before) = (&served.nodes[0], peak_mebibytes(&served));
    let (mut idle, mut trickling) = (Vec::new(), Vec::new());
    let upload = format!("PUT /v1/plan HTTP/1.1\r\nAuthorization: Bearer {TOKEN}\r\nContent-Length: 9999\r\n\r\n");
    trickling.push(send(node.admin.trim_start_matches("http://").parse().unwrap(), &upload).await);
    for _ in 0..1250 {
        idle.push(send(node.address(), "").await);
        idle.push(send(node.address(), &request("map/0/0/0.png")).await);
        trickling.push(send(node.address(), "GET /").await);
        trickling.push(send(node.address(), "GET / HTTP/1.1\r\nCookie: ").await);
    }
    eventually("the trickles are cut off", async || {
        assert_hit(&served).await;
        trickling.retain(|client| !is_closed(client) && client.try_write(b"a").is_ok());
        sleep(Duration::from_secs(1)).await;
        trickling.is_empty()
    })
    .await;
    assert!(!idle.iter().any(is_closed));
    assert_grew_under(&served, before, 24);
}

#[tokio::test]
async fn large_unfinished_requests_share_a_bounded_amount_of_memory() {
    let _turn = many_files().await;
    let source = Source::start().await;
    let served = warm(&[layer(&source, &json!({}))], &json!({})).await;
    let (before, start) = (peak_mebibytes(&served), format!("GET / HTTP/1.1\r\nCookie: {}", "a".repeat(60_000)));
    let mut clients = Vec::new();
    for _ in 0..20 {
        clients.extend(join_all((0..100).map(|_| send(served.nodes[0].address(), &start))).await);
        assert_hit(&served).await;
    }
    // They sent 114 MiB.
    assert_grew_under(&served, before, 80);
}

#[tokio::test]
async fn waiting_requests_beyond_their_memory_get_a_503_and_none_is_cut_off() {
    let _turn = many_files().await;
    let source = Source::start().await;
    let patient = json!({"source": {"xyz": {"url": source.url(), "timeout": "10m"}}});
    let served = warm(&[layer(&source, &patient)], &json!({})).await;
    source.delay(Duration::from_mins(10));
    let heavy = request("map/1/0/0.png").replace("Host", &format!("Cookie: {}\r\nHost", "a".repeat(50_000)));
    let mut clients = Vec::new();
    for _ in 0..800 {
        clients.push(send(served.nodes[0].address(), &heavy).await);
        assert_hit(&served).await;
    }
    let mut status = [0; 12];
    clients[799].read_exact(&mut status).await.unwrap();
    assert_eq!(&status, b"HTTP/1.1 503");
    assert!(!clients.iter().any(is_closed));
}

#[tokio::test]
async fn clients_that_do_not_read_cannot_keep_evicted_tiles_in_memory() {
    let source = Source::start().await;
    let served = warm(&[layer(&source, &json!({}))], &json!({})).await;
    let (node, before, mut clients) = (&served.nodes[0], peak_mebibytes(&served), Vec::new());
    let tile = png_of_size(5 << 20);
    source.answer_with(move |_| tile.clone());
    for x in 0..50 {
        let tile = format!("map/9/{x}/0.png");
        assert_eq!(node.get(&tile).await.status, 200);
        let (mut client, mut start) = (send(node.address(), &request(&tile)).await, [0; 256]);
        client.read_exact(&mut start).await.unwrap();
        assert!(String::from_utf8_lossy(&start).contains("x-cache: HIT"));
        clients.push(client);
        // An eviction shows at the next sweep, within a second.
        sleep(Duration::from_millis(100)).await;
    }
    // They asked for 250 MiB.
    assert_grew_under(&served, before, 200);
}

#[tokio::test]
async fn with_few_files_neither_idle_nor_waiting_clients_lock_out_a_new_one() {
    let source = Source::start().await;
    let mut command = Command::new("sh");
    let script = r#"ulimit -Sn 40 && ulimit -Hn 300 && exec "$0" serve -f - --listen "$1" --admin-listen "$1""#;
    command.args(["-c", script, env!("CARGO_BIN_EXE_tilefleet"), "127.0.0.1:0"]);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true);
    let patient = json!({"source": {"xyz": {"url": source.url(), "timeout": "10m"}}});
    let served = Served::run(command, &manifest_of(&one_node(&[layer(&source, &patient)], &json!({})))).await;
    let node = &served.nodes[0];
    node.get("map/0/0/0.png").await;
    source.delay(Duration::from_mins(10));
    for text in [String::new(), request("map/1/0/0.png")] {
        let mut clients = Vec::new();
        for _ in 0..400 {
            clients.push(send(node.address(), &text).await);
        }
        assert_hit(&served).await;
        let open = || clients.iter().filter(|client| !is_closed(client)).count();
        eventually("a third of the hard limit stays open", async || (90..=100).contains(&open())).await;
    }
    assert!(!served.process.log().contains("could not be accepted"));
}
