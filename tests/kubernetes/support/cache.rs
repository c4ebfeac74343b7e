//! A `TileCacheCluster` named `maps` in a namespace of its own, seen as its users see it.

use std::{collections::BTreeMap, net::SocketAddr, time::Duration};

use bytes::Bytes;
use serde_json::{Value, json};

use super::{Release, kubectl, run, until, variable};

/// Two unequal pools. The one pod of `render` has MapServer beside its cache.
pub fn manifest() -> Value {
    let mapserver = json!({
        "name": "mapserver",
        "image": variable("TILEFLEET_TEST_MAPSERVER_IMAGE"),
        "ports": [{"containerPort": 8080}],
        "readinessProbe": {"tcpSocket": {"port": 8080}, "periodSeconds": 1},
    });
    let pod = json!({"containers": [mapserver]});
    json!({
        "apiVersion": "tilefleet.dev/v1alpha1",
        "kind": "TileCacheCluster",
        "metadata": {"name": "maps"},
        "spec": {
            "layers": [layer("world", "land")],
            "pools": [
                {"name": "render", "replicas": 1, "cacheCapacity": "64Mi", "serviceProcessingCapacity": 4000, "podTemplate": {"spec": pod}},
                {"name": "edge", "replicas": 2, "cacheCapacity": "16Mi", "serviceProcessingCapacity": 1000},
            ],
            "replication": {"window": "2s", "sigma": 1},
        },
    })
}

/// A layer that draws one of the map file's.
pub fn layer(name: &str, drawn: &str) -> Value {
    let url = format!("http://localhost:8080{}", mapserver_path(drawn, "{z}/{x}/{y}"));
    json!({"name": name, "format": "png", "source": {"xyz": {"url": url}}, "pools": ["render"]})
}

pub(super) fn mapserver_path(drawn: &str, tile: &str) -> String {
    let [z, x, y] = tile.split('/').collect::<Vec<_>>()[..] else { panic!("{tile} is not z/x/y") };
    format!("/cgi-bin/mapserv?map=world&mode=tile&tilemode=gmap&layers={drawn}&tile={x}+{y}+{z}")
}

/// The four tiles of one row at zoom 2, as `z/x/y`. The coast crosses each.
pub fn tiles(row: u8) -> Vec<String> {
    (0..4).map(|x| format!("2/{x}/{row}")).collect()
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    /// The `X-Cache` header.
    pub outcome: String,
    pub body: Bytes,
}

/// Dropping it deletes the namespace.
pub struct Cache<'a> {
    pub namespace: String,
    runtime: tokio::runtime::Runtime,
    http: reqwest::Client,
    _release: &'a Release,
}

impl<'a> Cache<'a> {
    pub fn new(release: &'a Release) -> Self {
        let namespace = format!("tilefleet-test-{:08x}", rand::random::<u32>());
        kubectl(&format!("create namespace {namespace}")).unwrap();
        kubectl(&format!("label namespace {namespace} pod-security.kubernetes.io/enforce=restricted")).unwrap();
        // A new connection for each request, so that the Service spreads them over its pods.
        let http = reqwest::Client::builder().no_proxy().pool_max_idle_per_host(0).timeout(Duration::from_mins(1));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        Self { namespace, runtime, http: http.build().unwrap(), _release: release }
    }

    pub fn kubectl(&self, line: &str) -> Result<String, String> {
        kubectl(&format!("-n {} {line}", self.namespace))
    }

    pub fn object(&self, name: &str) -> Value {
        serde_json::from_str(&self.kubectl(&format!("get {name} -o json")).unwrap()).unwrap()
    }

    pub fn list(&self, kinds: &str) -> Vec<Value> {
        self.object(&format!("{kinds} -l tilefleet.dev/cluster=maps"))["items"].as_array().unwrap().clone()
    }

    pub fn apply(&self, manifest: &Value) -> Result<String, String> {
        run("kubectl", &["apply", "-n", &self.namespace, "-f", "-"], &manifest.to_string())
    }

    /// Applies the manifest and waits until it is in force and the Service leads to it.
    pub fn deploy(&self, manifest: &Value) {
        self.apply(manifest).unwrap();
        self.await_condition("maps", "Ready", "Ready");
        self.await_service();
    }

    /// A pod is ready a moment before kube-proxy sends it anything.
    pub fn await_service(&self) {
        self.await_answer(&format!("{}/layers.json", self.service()));
    }

    /// Waits until the URL gives a 200.
    pub fn await_answer(&self, url: &str) {
        let status = || self.try_get(url).map_or_else(|error| error, |reply| reply.status.to_string());
        until(&format!("{url} answers"), status, |status| status == "200");
    }

    /// Waits for a condition of the present generation to have the reason, and gives its message.
    #[track_caller]
    pub fn await_condition(&self, name: &str, kind: &str, reason: &str) -> String {
        let look = || {
            let resource = self.object(&format!("tcc/{name}"));
            let conditions = resource["status"]["conditions"].as_array().cloned().unwrap_or_default();
            (conditions.into_iter())
                .find(|found| {
                    found["type"] == kind && found["observedGeneration"] == resource["metadata"]["generation"]
                })
                .unwrap_or_default()
        };
        let found = until(&format!("{kind} has the reason {reason}"), look, |found| found["reason"] == reason);
        found["message"].as_str().unwrap().into()
    }

    /// An event follows its cause by a moment.
    #[track_caller]
    pub fn await_event(&self, text: &str) {
        until(&format!("an event says {text}"), || self.kubectl("get events").unwrap(), |events| events.contains(text));
    }

    /// The pods that are ready and not terminating.
    pub fn ready_pods(&self) -> usize {
        let is_ready = |pod: &&Value| {
            let mut conditions = pod["status"]["conditions"].as_array().into_iter().flatten();
            pod["metadata"]["deletionTimestamp"].is_null()
                && conditions.any(|found| found["type"] == "Ready" && found["status"] == "True")
        };
        self.list("pods").iter().filter(is_ready).count()
    }

    /// Waits until there are just so many pods, and each holds a plan of so many members.
    #[track_caller]
    pub fn await_nodes(&self, count: usize) {
        let look = || (self.object("tcc/maps")["status"]["nodes"].take(), self.list("pods").len());
        let wanted = (json!(format!("{count}/{count}")), count);
        until(&format!("there are {count} nodes"), look, |seen| *seen == wanted);
        self.await_condition("maps", "Ready", "Ready");
        let members = || self.metric(&self.pods(7879), "tilefleet_plan_members");
        until("the plan has them", members, |seen| *seen == vec![count as u64; count]);
    }

    /// The series of this cluster whose labels hold the text.
    pub fn operator_metric(&self, name: &str, label: &str) -> Option<f64> {
        let (name, metrics) = (format!("tilefleet_operator_{name}{{"), Release::metrics());
        let is_wanted = |line: &&str| line.starts_with(&name) && line.contains(&self.namespace) && line.contains(label);
        metrics.lines().find(is_wanted)?.rsplit(' ').next()?.parse().ok()
    }

    /// Each pod's uid and restart counts, by name. Any restart changes this.
    pub fn lives(&self) -> BTreeMap<String, Value> {
        let life = |pod: Value| {
            let containers = pod["status"]["containerStatuses"].as_array().into_iter().flatten();
            let restarts: Vec<_> = containers.map(|container| &container["restartCount"]).collect();
            let metadata = &pod["metadata"];
            let life = json!([metadata["uid"], metadata["deletionTimestamp"], restarts]);
            (metadata["name"].as_str().unwrap().into(), life)
        };
        self.list("pods").into_iter().map(life).collect()
    }

    /// The URL of the Service.
    pub fn service(&self) -> String {
        self.url("services", "maps", &self.object("service/maps")["spec"]["clusterIP"], 80)
    }

    /// The URL of a port of one pod.
    pub fn pod(&self, name: &str, port: u16) -> String {
        self.url("pods", name, &self.object(&format!("pod/{name}"))["status"]["podIP"], port)
    }

    /// The URL of a port of each pod.
    pub fn pods(&self, port: u16) -> Vec<String> {
        let url =
            |pod: Value| self.url("pods", pod["metadata"]["name"].as_str().unwrap(), &pod["status"]["podIP"], port);
        self.list("pods").into_iter().map(url).collect()
    }

    fn url(&self, kind: &str, name: &str, ip: &Value, port: u16) -> String {
        match std::env::var("TILEFLEET_TEST_PROXY") {
            Ok(proxy) => format!("{proxy}/api/v1/namespaces/{}/{kind}/{name}:{port}/proxy", self.namespace),
            Err(_) => format!("http://{}", SocketAddr::new(ip.as_str().unwrap().parse().unwrap(), port)),
        }
    }

    pub fn try_get(&self, url: &str) -> Result<Reply, String> {
        let reply = self.runtime.block_on(async {
            let response = self.http.get(url).send().await?;
            let outcome = response.headers().get("x-cache").map_or("", |value| value.to_str().unwrap()).into();
            reqwest::Result::Ok(Reply { status: response.status().as_u16(), outcome, body: response.bytes().await? })
        });
        reply.map_err(|error| format!("{error:?}"))
    }

    /// A tile that must be served.
    #[track_caller]
    pub fn tile(&self, base: &str, layer: &str, tile: &str) -> Reply {
        let reply = self.try_get(&format!("{base}/tiles/{layer}/{tile}.png")).unwrap();
        assert_eq!(reply.status, 200, "{layer}/{tile} from {base}: {reply:?}");
        reply
    }

    /// The tiles as MapServer itself draws them.
    pub fn originals(&self, drawn: &str, tiles: &[String]) -> Vec<Bytes> {
        let mapserver = self.pod("maps-render-0", 8080);
        let original = |tile: &String| {
            let body = self.try_get(&format!("{mapserver}{}", mapserver_path(drawn, tile))).unwrap().body;
            assert!(body.starts_with(b"\x89PNG"), "{body:?}");
            body
        };
        tiles.iter().map(original).collect()
    }

    /// How many requests MapServer's own log shows.
    pub fn source_requests(&self) -> usize {
        self.kubectl("logs maps-render-0 -c mapserver").unwrap().matches("url:/cgi-bin/mapserv").count()
    }

    /// A metric without labels, from each of these admin ports.
    pub fn metric(&self, admins: &[String], name: &str) -> Vec<u64> {
        let read = |admin: &String| {
            let text = String::from_utf8(self.try_get(&format!("{admin}/metrics")).unwrap().body.into()).unwrap();
            let value = text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
            value.unwrap_or_else(|| panic!("there is no metric {name}")).parse().unwrap()
        };
        admins.iter().map(read).collect()
    }
}

impl Drop for Cache<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let logs = "logs -l tilefleet.dev/cluster -c cache --prefix --tail=30";
            for line in ["get tcc,statefulsets,pods -o wide", "get events", logs] {
                println!("{}", self.kubectl(line).unwrap_or_else(|error| error));
            }
        }
        let _ = kubectl(&format!("delete namespace {} --wait=false", self.namespace));
    }
}
