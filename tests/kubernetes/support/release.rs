//! The chart's release. A cluster has room for one operator, so tests share it or take turns.

use std::sync::{Mutex, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use serde_json::{Value, json};

use super::{kubectl, run, until, variable};

pub const CRDS: &str = "crd/tilecacheclusters.tilefleet.dev crd/tilecachetasks.tilefleet.dev";
/// One of its own would take most of a minute to delete, between every two tests.
const NAMESPACE: &str = "default";
const OPERATOR: &str = "deployment/tilefleet-operator";
const LABELS: &str = "app.kubernetes.io/name=tilefleet,app.kubernetes.io/component=operator";

static TURN: RwLock<()> = RwLock::new(());
static USERS: Mutex<usize> = Mutex::new(0);

/// The last one to be dropped takes the release and the CRD away.
pub struct Release {
    _shared: Option<RwLockReadGuard<'static, ()>>,
    _alone: Option<RwLockWriteGuard<'static, ()>>,
}

impl Release {
    pub fn shared() -> Self {
        let turn = TURN.read().unwrap_or_else(PoisonError::into_inner);
        Self::enter(Some(turn), None, Self::install)
    }

    /// For a test that stops or replaces the operator. Nothing is installed yet.
    pub fn alone() -> Self {
        let turn = TURN.write().unwrap_or_else(PoisonError::into_inner);
        Self::enter(None, Some(turn), |_| {})
    }

    fn enter(
        shared: Option<RwLockReadGuard<'static, ()>>,
        alone: Option<RwLockWriteGuard<'static, ()>>,
        prepare: fn(&Self),
    ) -> Self {
        // Declared first, so that a panic below frees the lock before this is dropped.
        let release;
        let mut users = USERS.lock().unwrap_or_else(PoisonError::into_inner);
        if *users == 0 {
            assert!(
                kubectl(&format!("get {CRDS} --ignore-not-found")).unwrap().is_empty(),
                "this cluster has Tilefleet's CRDs, and these tests would delete it; use another cluster, or if an \
                 interrupted run left it: helm uninstall tilefleet -n {NAMESPACE}; kubectl delete {CRDS}"
            );
        }
        *users += 1;
        release = Self { _shared: shared, _alone: alone };
        if *users == 1 {
            prepare(&release);
        }
        drop(users);
        release
    }

    #[expect(clippy::unused_self, reason = "only the holder of a turn may")]
    pub fn install(&self) {
        helm("install tilefleet charts/tilefleet --wait").unwrap();
    }

    #[expect(clippy::unused_self, reason = "only the holder of a turn may")]
    pub fn scale(&self, replicas: usize) {
        kubectl(&format!("scale -n {NAMESPACE} {OPERATOR} --replicas={replicas}")).unwrap();
        until("the operator is scaled", || Self::running_pods().len(), |count| *count == replicas);
    }

    /// Replaces the operator's pods by ones with a second container, from which its process can be killed.
    #[expect(clippy::unused_self, reason = "only the holder of a turn may")]
    pub fn add_shell(&self) {
        let shell = json!({"name": "shell", "image": variable("TILEFLEET_TEST_MAPSERVER_IMAGE")});
        let patch = json!({"spec": {"template": {"spec": {"shareProcessNamespace": true, "containers": [shell]}}}});
        run("kubectl", &["patch", "-n", NAMESPACE, OPERATOR, "-p", &patch.to_string()], "").unwrap();
    }

    /// Deleting its pod, even by force, would send it SIGTERM first.
    #[expect(clippy::unused_self, reason = "only the holder of a turn may")]
    pub fn kill_leader(&self) {
        let shell = format!("exec -n {NAMESPACE} {} -c shell -- busybox", Self::leader().unwrap());
        let process: u32 = kubectl(&format!("{shell} pidof tilefleet")).unwrap().trim().parse().unwrap();
        kubectl(&format!("{shell} kill -KILL {process}")).unwrap();
    }

    #[expect(clippy::unused_self, reason = "only the holder of a turn may")]
    pub fn delete_pods(&self) {
        kubectl(&format!("delete -n {NAMESPACE} pods -l {LABELS} --wait=false")).unwrap();
    }

    /// Waits until the leader and the standby are ready, and no older pod runs.
    pub fn await_rollout() {
        kubectl(&format!("rollout status -n {NAMESPACE} {OPERATOR} --timeout=180s")).unwrap();
        until("two operators run", || Self::running_pods().len(), |count| *count == 2);
    }

    pub fn lease_holder() -> String {
        kubectl(&format!("get -n {NAMESPACE} lease/tilefleet-operator -o jsonpath={{.spec.holderIdentity}}")).unwrap()
    }

    /// The name of its pod.
    pub fn leader() -> Option<String> {
        Some(Self::lease_holder().split_once('_')?.0.into())
    }

    /// The leader's metrics. Empty if there is no leader.
    pub fn metrics() -> String {
        let scrape = |pod| kubectl(&format!("get --raw /api/v1/namespaces/{NAMESPACE}/pods/{pod}:7879/proxy/metrics"));
        Self::leader().and_then(|pod| scrape(pod).ok()).unwrap_or_default()
    }

    /// The arguments with which kubectl acts as the operator.
    pub fn impersonation() -> String {
        format!("--as=system:serviceaccount:{NAMESPACE}:tilefleet-operator")
    }

    pub fn running_pods() -> Vec<Value> {
        let list: Value =
            serde_json::from_str(&kubectl(&format!("get -n {NAMESPACE} pods -l {LABELS} -o json")).unwrap()).unwrap();
        let is_running = |pod: &&Value| pod["status"]["containerStatuses"][0]["state"]["running"].is_object();
        list["items"].as_array().unwrap().iter().filter(is_running).cloned().collect()
    }

    pub fn log() -> String {
        kubectl(&format!("logs -n {NAMESPACE} -l {LABELS} -c operator --prefix --tail=-1"))
            .unwrap_or_else(|error| error)
    }
}

impl Drop for Release {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("The operator's log:\n{}", Self::log());
        }
        let mut users = USERS.lock().unwrap_or_else(PoisonError::into_inner);
        *users -= 1;
        if *users == 0 {
            let _ = helm("uninstall tilefleet --wait");
            let _ = kubectl(&format!("delete {CRDS}"));
            let leases = kubectl(&format!("get leases -n {NAMESPACE} -o name")).unwrap_or_default();
            for lease in leases.lines().filter(|lease| lease.contains("/tilefleet-operator")) {
                let _ = kubectl(&format!("delete -n {NAMESPACE} {lease}"));
            }
        }
    }
}

/// Runs Helm in the release's namespace, with the image under test. The line is split at spaces.
pub fn helm(line: &str) -> Result<String, String> {
    let image = variable("TILEFLEET_TEST_IMAGE");
    let (repository, tag) = image.rsplit_once(':').expect("the image's name has a tag");
    let values = format!("image.repository={repository},image.tag={tag}");
    let mut arguments: Vec<_> = line.split(' ').chain(["-n", NAMESPACE]).collect();
    if arguments[0] != "uninstall" {
        arguments.extend(["--set", &values]);
    }
    run("helm", &arguments, "")
}
