//! The chart.

use crate::support::{
    CRDS, Cache, Release, assert_restricted, assert_valid_on_current_kubernetes, helm, kubectl, run, until,
};

#[test]
#[ignore = "needs a Kubernetes cluster"]
fn the_chart_installs_after_the_crd_or_packaged_with_it() {
    let release = Release::alone();
    helm("lint charts/tilefleet --strict").unwrap();
    let render = |values: &str| helm(&format!("template tilefleet charts/tilefleet --set {values}")).unwrap();
    let rendered = render("priorityClassName=high,nodeSelector.disk=ssd,imagePullSecrets[0].name=pull,podLabels.a=b");
    assert!(rendered.contains("kind: CustomResourceDefinition"));
    assert!(!render("crds.install=false").contains("kind: CustomResourceDefinition"));
    assert_valid_on_current_kubernetes(&rendered);
    let confined = render("watchNamespace=gis");
    assert!(confined.contains("--namespace=gis") && !confined.contains("ClusterRole"));
    assert_valid_on_current_kubernetes(&confined);

    kubectl("apply -f crds/").unwrap();
    release.install();
    assert_restricted(&Release::running_pods()[0]);
    for forbidden in ["list secrets", "delete pods", "delete services", "patch tilecacheclusters"] {
        let answer = kubectl(&format!("auth can-i {forbidden} {}", Release::impersonation())).unwrap_err();
        assert!(answer.ends_with("no\n"), "{answer}");
    }
    let namespace = Cache::new(&release);
    namespace
        .kubectl("create --dry-run=server -f examples/cluster.yaml -f examples/sidecar.yaml -f examples/tasks.yaml")
        .unwrap();
    drop(namespace);
    helm("uninstall tilefleet --wait").unwrap();
    kubectl(&format!("delete {CRDS}")).unwrap();

    let folder = tempfile::tempdir().unwrap();
    run("helm", &["package", "charts/tilefleet", "-d", folder.path().to_str().unwrap()], "").unwrap();
    let package = folder.path().join(concat!("tilefleet-", env!("CARGO_PKG_VERSION"), ".tgz"));
    helm(&format!("install tilefleet {} --wait", package.display())).unwrap();
    until("the packaged chart's operator leads", Release::leader, Option::is_some);
    helm("upgrade tilefleet charts/tilefleet --wait").unwrap();
    helm("uninstall tilefleet --wait").unwrap();
    kubectl(&format!("get {CRDS}")).expect("an uninstall keeps the CRDs, and so the caches");
}
