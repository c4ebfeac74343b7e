//! The chart's release. A cluster has room for one operator, so tests share it or take turns.

use std::sync::{Mutex, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};

use serde_json::Value;

use super::{kubectl, run, until, variable};

pub const CRD: &str = "crd/tilecacheclusters.tilefleet.dev";
/// One of its own would take most of a minute to delete, between every two tests.
const NAMESPACE: &str = "default";
const OPERATOR: &str = "deployment/tilefleet-operator";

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
                kubectl(&format!("get {CRD} --ignore-not-found")).unwrap().is_empty(),
                "this cluster has Tilefleet's CRD, and these tests would delete it; use another cluster, or if an \
                 interrupted run left it: helm uninstall tilefleet -n {NAMESPACE}; kubectl delete {CRD}"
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

    /// The arguments with which kubectl acts as the operator.
    pub fn impersonation() -> String {
        format!("--as=system:serviceaccount:{NAMESPACE}:tilefleet-operator")
    }

    pub fn running_pods() -> Vec<Value> {
        let labels = "app.kubernetes.io/name=tilefleet,app.kubernetes.io/component=operator";
        let list: Value =
            serde_json::from_str(&kubectl(&format!("get -n {NAMESPACE} pods -l {labels} -o json")).unwrap()).unwrap();
        let is_running = |pod: &&Value| pod["status"]["containerStatuses"][0]["state"]["running"].is_object();
        list["items"].as_array().unwrap().iter().filter(is_running).cloned().collect()
    }

    pub fn log() -> String {
        kubectl(&format!("logs -n {NAMESPACE} {OPERATOR}")).unwrap_or_else(|error| error)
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
            let _ = kubectl(&format!("delete {CRD}"));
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
