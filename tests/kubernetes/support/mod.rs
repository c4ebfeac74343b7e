//! What the tests share: commands, polling, the installed operator and a namespace's cache.

mod cache;
mod load;
mod release;

use std::{
    fmt::Debug,
    io::Write,
    process::{Command, Stdio},
    thread::sleep,
    time::{Duration, Instant},
};

pub use self::{
    cache::{Cache, layer, manifest, tiles},
    load::{WarmSet, manifest_with_source},
    release::{CRDS, Release, helm},
};

/// Far more than anything takes, so that a busy machine fails no test.
const PATIENCE: Duration = Duration::from_mins(3);

/// Runs a program in the repository's root. Gives its output, or what it complained of.
pub fn run(program: &str, arguments: &[&str], input: &str) -> Result<String, String> {
    let mut child = Command::new(program)
        .args(arguments)
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap_or_else(|error| panic!("cannot run {program}: {error}"));
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    if output.status.success() { Ok(out) } else { Err(format!("{program} {}: {err}{out}", arguments.join(" "))) }
}

/// The line is split at spaces.
pub fn kubectl(line: &str) -> Result<String, String> {
    run("kubectl", &line.split(' ').collect::<Vec<_>>(), "")
}

/// Polls until what it sees is as wanted.
#[track_caller]
pub fn until<T: Debug>(what: &str, mut look: impl FnMut() -> T, is_wanted: impl Fn(&T) -> bool) -> T {
    let start = Instant::now();
    loop {
        let seen = look();
        if is_wanted(&seen) {
            println!("{what}: after {:.1?}", start.elapsed());
            return seen;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}; last saw {seen:#?}");
        sleep(Duration::from_millis(300));
    }
}

/// The lab's Kubernetes is old, so objects are also held against a current one's schemas.
pub fn assert_valid_on_current_kubernetes(documents: &str) {
    let file = tempfile::Builder::new().suffix(".yaml").tempfile().unwrap();
    std::fs::write(&file, documents).unwrap();
    let report = run("kubernetes-validate", &["--strict", "-k", "1.35", file.path().to_str().unwrap()], "").unwrap();
    // It only warns of a kind that it has no schema for.
    assert!(!report.is_empty() && report.lines().all(|line| line.contains(" passed for ")), "{report}");
}

/// The lab has no Pod Security admission, so this checks what the `restricted` level would.
pub fn assert_restricted(pod: &serde_json::Value) {
    let spec = &pod["spec"];
    let items = |list: &serde_json::Value| list.as_array().cloned().unwrap_or_default();
    assert_eq!(spec["securityContext"]["runAsNonRoot"], true);
    assert_eq!(spec["securityContext"]["seccompProfile"]["type"], "RuntimeDefault");
    assert!(["hostNetwork", "hostPID", "hostIPC"].iter().all(|field| spec[field] != true));
    for volume in items(&spec["volumes"]) {
        assert!(
            ["configMap", "secret", "projected", "emptyDir", "persistentVolumeClaim"]
                .iter()
                .any(|kind| volume[kind].is_object()),
            "{volume}"
        );
    }
    for container in spec["containers"].as_array().unwrap() {
        let security = &container["securityContext"];
        assert_eq!(security["allowPrivilegeEscalation"], false);
        assert_eq!(security["capabilities"], serde_json::json!({"drop": ["ALL"]}));
        assert!(security["privileged"] != true && security["runAsUser"] != 0 && security["runAsNonRoot"] != false);
        assert!(items(&container["ports"]).iter().all(|port| port["hostPort"].is_null()));
    }
}

pub fn variable(name: &str) -> String {
    std::env::var(name).unwrap_or_else(|_| panic!("{name} must be set; see docs/kubernetes.md"))
}
