//! The main job: a resource becomes one cache, copies follow the traffic, and deleting it leaves nothing.

use std::collections::{BTreeSet, HashSet};

use serde_json::{Value, json};

use crate::support::{Cache, Release, assert_restricted, assert_valid_on_current_kubernetes, manifest, tiles, until};

const OWNED: &str = "statefulsets,services,configmaps,secrets,poddisruptionbudgets,pods";

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn unequal_pools_become_one_cache() {
    let release = Release::shared();
    let cache = Cache::new(&release);
    cache.apply(&manifest()).unwrap();
    cache.kubectl("wait --for=condition=Ready tcc/maps --timeout=180s").unwrap();
    assert_eq!(cache.object("tcc/maps")["status"]["nodes"], "3/3");
    cache.await_service();

    tiles_match_the_source(&cache);
    copies_follow_the_traffic(&cache);
    objects_suit_a_current_restricted_cluster(&cache);

    cache.kubectl("delete tcc/maps").unwrap();
    let left = || cache.kubectl(&format!("get {OWNED} -o name")).unwrap();
    until("all that it owned is gone", left, |names| !names.contains("/maps"));
}

fn tiles_match_the_source(cache: &Cache) {
    let (service, tiles) = (cache.service(), [tiles(1), tiles(2)].concat());
    let originals = cache.originals("land", &tiles);
    assert_eq!(originals.iter().collect::<HashSet<_>>().len(), tiles.len(), "a mix-up would go unseen");
    for (tile, original) in tiles.iter().zip(&originals) {
        let [first, second] = [(); 2].map(|()| cache.tile(&service, "world", tile));
        assert_eq!([&first.body, &second.body], [original; 2], "{tile}");
        assert_eq!(first.outcome, "MISS");
        assert!(["HIT", "PEER"].contains(&second.outcome.as_str()), "{second:?}");
    }
    until("MapServer has logged each tile twice", || cache.source_requests(), |count| *count == 2 * tiles.len());
}

fn copies_follow_the_traffic(cache: &Cache) {
    let (service, nodes, admins) = (cache.service(), cache.pods(7878), cache.pods(7879));
    let (first, second) = (tiles(1)[..2].to_vec(), tiles(2)[..2].to_vec());
    let visit = |hot: &[String]| {
        for tile in hot.iter().cycle().take(40) {
            cache.tile(&service, "world", tile);
        }
    };
    let holders = |tiles: &[String]| -> Vec<usize> {
        let count =
            |tile: &String| nodes.iter().filter(|node| cache.tile(node, "world", tile).outcome == "HIT").count();
        tiles.iter().map(count).collect()
    };
    let total = |metric| cache.metric(&admins, metric).into_iter().sum::<u64>();
    let asked = cache.source_requests();
    assert_eq!(holders(&first), [1, 1]);

    // Windows are counted by their plans, not by the clock. A plan that comes during a look does not count.
    visit(&first);
    let version = || cache.metric(&admins[..1], "tilefleet_plan_version")[0];
    let (before, mut plans) = (version(), BTreeSet::new());
    let spread = || {
        visit(&first);
        let (plan, has_spread) = (version(), holders(&first).iter().all(|count| *count > 1));
        plans.insert(plan);
        has_spread
    };
    until("the hot tiles are on several nodes", spread, |has_spread| *has_spread);
    let windows = plans.iter().filter(|version| **version > before).count();
    println!("that took {windows} windows");
    assert!(windows <= 3, "{windows} windows");
    assert!(total("tilefleet_copies") >= 2);

    let status = || {
        visit(&first);
        cache.object("tcc/maps")["status"].take()
    };
    let shows_it = |status: &Value| status["replicatedTiles"] == 2 && status["requestsPerSecond"].as_i64() > Some(0);
    assert!(until("the status shows the copies", status, shows_it)["hitPercent"].as_f64() > Some(50.0));
    let table = || {
        visit(&first);
        cache.kubectl("get tcc").unwrap()
    };
    let table = until("so does the table", table, |table| table.split_whitespace().nth(12) == Some("2"));
    println!("{table}");
    let columns: Vec<_> = table.split_whitespace().collect();
    assert_eq!(columns[..7], ["NAME", "STATUS", "NODES", "HIT%", "REQ/S", "REPLICATED", "AGE"]);
    assert_eq!([columns[8], columns[9]], ["Ready", "3/3"]);

    // Asking where the old tiles are would keep them warm, so the metrics are watched first.
    let dropped = total("tilefleet_copies_dropped_total");
    let moved = || {
        visit(&second);
        let planned = cache.metric(&admins, "tilefleet_plan_replicated_tiles");
        (planned, holders(&second), total("tilefleet_copies") as usize)
    };
    until("only the new tiles have copies", moved, |(planned, holders, copies)| {
        *planned == [2; 3] && holders.iter().all(|count| *count > 1) && holders.iter().sum::<usize>() == copies + 2
    });
    assert_eq!(holders(&first), [1, 1]);
    assert!(total("tilefleet_copies_dropped_total") >= dropped + 2);
    assert_eq!(cache.source_requests(), asked, "copies come from peers");
}

fn objects_suit_a_current_restricted_cluster(cache: &Cache) {
    for pod in cache.list("pods") {
        assert_restricted(&pod);
        assert_eq!(pod["spec"]["automountServiceAccountToken"], false);
    }
    let mut objects = cache.list("statefulsets,services,configmaps,secrets,poddisruptionbudgets");
    assert_eq!(objects.len(), 8);
    let mut documents = Vec::new();
    for object in &mut objects {
        // These are the API server's, not the operator's.
        object.as_object_mut().unwrap().remove("status");
        object["metadata"]["managedFields"] = json!([]);
        if let Some(template) = object.pointer_mut("/spec/template/metadata").and_then(Value::as_object_mut) {
            template.remove("creationTimestamp");
        }
        // Where the server has policy/v1, the operator sends the same object in that, with this field.
        if object["apiVersion"] == "policy/v1beta1" {
            object["apiVersion"] = json!("policy/v1");
            object["spec"]["unhealthyPodEvictionPolicy"] = json!("AlwaysAllow");
        }
        documents.push(object.to_string());
    }
    assert_valid_on_current_kubernetes(&documents.join("\n---\n"));
}
