//! `tilefleet serve` as a person starts and stops it.

use crate::support::*;

#[tokio::test]
async fn a_url_alone_is_enough_and_ctrl_c_ends_it() {
    let source = Source::start().await;
    let mut served = Served::start(&[&(source.url() + ".png?v=1.2")], &[], "").await;
    served.nodes[0].get("default/1/0/1.png").await.assert_tile(&png("/1/0/1.png?v=1.2"));
    served.process.signal("INT");
    assert!(served.process.child.wait().await.unwrap().success());
}

#[tokio::test]
async fn what_cannot_be_served_is_refused_with_its_cause() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    let url = format!("http://{address}/{{z}}/{{x}}/{{y}}.png");
    for (arguments, cause) in [
        (vec!["maps.yaml"], "for a manifest, use -f"),
        (vec![&url.replace(".png", "")], "--format"),
        (vec![&url.replace("{z}", "z")], "the URL has no {z}"),
        (vec![&format!("{url}?key=${{NOT_SET}}")], "NOT_SET, which is not set"),
        (vec![&url, "--capacity", "1GB"], "--capacity: \"1GB\" is not a quantity"),
        (vec![&url, "--listen", &address], &format!("cannot listen on {address}")),
    ] {
        let message = refusal(&[&["serve"], arguments.as_slice()].concat(), b"").await;
        assert!(message.contains(cause), "{message}");
    }
}
