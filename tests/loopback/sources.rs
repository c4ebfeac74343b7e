//! How nodes talk to sources.

use std::{path::Path, process::Stdio};

use axum::response::{IntoResponse, Redirect};
use serde_json::json;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpListener,
    process::Command,
};

use crate::support::*;

fn openssl(folder: &Path, arguments: &str) -> Command {
    let mut command = Command::new("openssl");
    command.args(arguments.split(' ')).current_dir(folder).stderr(Stdio::null()).kill_on_drop(true);
    command
}

#[tokio::test]
async fn an_https_source_is_used_only_if_its_certificate_is_trusted() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("0-0-0.png"), png("over TLS")).unwrap();
    let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
    let signed = "-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1";
    for rest in ["-keyout ca.key -out ca.crt -subj /CN=ca".into(), format!("-keyout key -out crt -subj /CN=t {signed}")]
    {
        assert!(openssl(folder.path(), &format!("{request} {rest}")).status().await.unwrap().success());
    }
    let mut server = openssl(folder.path(), "s_server -WWW -accept 127.0.0.1:0 -key key -cert crt");
    let mut server = server.stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(server.stdout.take().unwrap()).lines();
    let url = loop {
        if let Some(address) = lines.next_line().await.unwrap().unwrap().strip_prefix("ACCEPT ") {
            break format!("https://{address}/{{z}}-{{x}}-{{y}}.png");
        }
    };

    let wary = Served::start(&[&url], &[], "").await;
    wary.nodes[0].get("default/0/0/0.png").await.assert_error(502, "certificate");
    let authority = folder.path().join("ca.crt");
    let trusting = Served::start(&[&url], &[("SSL_CERT_FILE", authority.to_str().unwrap())], "").await;
    trusting.nodes[0].get("default/0/0/0.png").await.assert_tile(&png("over TLS"));
}

#[tokio::test]
async fn a_body_that_is_cut_off_is_an_error_however_it_is_framed() {
    let tile = png("only half of this arrives");
    let half = &tile[..tile.len() / 2];
    for (framing, sent) in [
        (format!("Content-Length: {}\r\n\r\n", tile.len()), half),
        (format!("Content-Length: {}\r\n\r\n", half.len()), half),
        (format!("Transfer-Encoding: chunked\r\n\r\n{:x}\r\n", tile.len()), half),
        ("Transfer-Encoding: chunked\r\n\r\n".into(), b""),
        ("Connection: close\r\n\r\n".into(), half),
        ("Connection: close\r\n\r\n".into(), b""),
    ] {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let served =
            Served::start(&[&format!("http://{}/{{quadkey}}.png", listener.local_addr().unwrap())], &[], "").await;
        let answer = async {
            let (mut socket, _) = listener.accept().await.unwrap();
            assert!(socket.read(&mut [0; 4096]).await.unwrap() > 0);
            socket.write_all(&[b"HTTP/1.1 200 OK\r\n", framing.as_bytes(), sent].concat()).await.unwrap();
        };
        let (reply, ()) = tokio::join!(served.nodes[0].get("default/1/0/0.png"), answer);
        reply.assert_error(502, "cut off");
        assert_eq!(served.stored_tiles().await, 0);
    }
}

#[tokio::test]
async fn a_redirect_is_followed_only_within_the_source() {
    let (source, elsewhere) = (Source::start().await, Source::start().await);
    let away = format!("http://{}/tile", elsewhere.address);
    source.answer_with(move |seen| match seen.target.as_str() {
        "/1/0/0" => Redirect::temporary("/moved").into_response(),
        "/1/0/1" => Redirect::temporary("/1/0/1").into_response(),
        "/1/1/1" => Redirect::temporary(&away).into_response(),
        target => png(target).into_response(),
    });
    let served = Served::layer(&source, &json!({})).await;
    served.nodes[0].get("map/1/0/0.png").await.assert_tile(&png("/moved"));
    served.nodes[0].get("map/1/0/1.png").await.assert_error(502, "redirects");
    served.nodes[0].get("map/1/1/1.png").await.assert_error(502, "redirects");
    assert_eq!(elsewhere.fetches(), 0);
}

#[tokio::test]
async fn the_source_hears_who_we_are_and_nothing_from_the_client() {
    let source = Source::start().await;
    let served = Served::layer(&source, &json!({})).await;
    let private =
        [("cookie", "a=1"), ("authorization", "Basic YTpi"), ("range", "bytes=0-1"), ("if-none-match", "\"x\"")];
    served.nodes[0].get_with("map/0/0/0.png?style=dark", &private).await.assert_tile(&png("/0/0/0"));
    let headers = &source.seen()[0].headers;
    assert!(headers["user-agent"].to_str().unwrap().starts_with("tilefleet/"));
    assert!(private.iter().all(|(name, _)| !headers.contains_key(*name)), "{headers:?}");
}

#[tokio::test]
async fn the_token_reaches_no_source_under_another_name() {
    let source = Source::start().await;
    let url = source.url() + "?key=${ALIAS}";
    let served = Served::start(&[&url, "--format", "png"], &[("ALIAS", TOKEN)], "").await;
    served.nodes[0].get("default/0/0/0.png").await.assert_error(502, "token");
    assert_eq!(source.fetches(), 0);
    assert!(served.nodes[0].status().await.problems[0].starts_with("layer default: "));
}
