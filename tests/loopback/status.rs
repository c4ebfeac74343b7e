//! `tilefleet status --admin`, and autoscaled pools without Kubernetes.

use serde_json::{Value, json};

use crate::support::*;

#[tokio::test]
async fn status_shows_every_node_from_any_one() {
    let source = Source::start().await;
    let pools = json!([{"name": "auto", "cacheCapacity": "1Mi", "serviceProcessingCapacity": 500,
        "autoscaling": {"minReplicas": 3, "maxReplicas": 9}}]);
    let served = Served::spec(&spec(&[layer(&source, &json!({}))], &json!({"pools": pools})), &[]).await;
    assert_eq!(served.nodes.len(), 3);
    for _ in 0..4 {
        served.nodes[1].get("map/0/0/0.png").await.assert_tile(&png("/0/0/0"));
    }
    let admin = served.nodes[0].admin.as_str();

    let report: Value =
        serde_json::from_slice(&run(&["status", "--admin", admin, "--json"], b"").await.stdout).unwrap();
    let members = report["members"].as_array().unwrap();
    assert_eq!(members.iter().map(|member| member["status"]["tiles"].as_u64().unwrap()).sum::<u64>(), 1);
    let table = String::from_utf8(run(&["status", "--admin", admin], b"").await.stdout).unwrap();
    let row: Vec<_> = table.lines().nth(2).unwrap().split_whitespace().collect();
    assert_eq!([row[0], row[1], row[5], row[6], row[9]], [&served.nodes[1].name, "auto", "500", "75.0", "-"]);

    for (token, cause) in [("wrong", "refused the cluster's token"), ("", "TILEFLEET_TOKEN must hold")] {
        let output = tilefleet(&["status", "--admin", admin]).env("TILEFLEET_TOKEN", token).output().await.unwrap();
        assert!(!output.status.success() && String::from_utf8_lossy(&output.stderr).contains(cause), "{output:?}");
    }
    assert!(refusal(&["status", "--admin", &served.nodes[0].tiles], b"").await.contains("is that its admin port?"));
}
