"""A release's life on the lab, with a cache that must outlive it."""

import json
import shutil
import tempfile
import unittest
from pathlib import Path
from urllib.request import urlopen

import helm_python
from release import CHART, CRD, Object, deploy, helm, kubectl, run, turn_on_the_lab

OPTIONAL_KINDS = "poddisruptionbudgets,networkpolicies,configmaps"


def live(name: str) -> Object:
    found: Object = json.loads(kubectl(f"get {name} -o json"))
    return found


def names(kinds: str, labels: str) -> list[str]:
    return sorted(kubectl(f"get {kinds} -l app.kubernetes.io/name=tilefleet,{labels} -o name").split())


def cache_pods() -> list[str]:
    return [pod["metadata"]["uid"] for pod in live("pods -l tilefleet.dev/cluster=maps")["items"]]


def older_chart(folder: str) -> Path:
    """The chart with a CRD that differs in its short names."""
    chart = Path(shutil.copytree(CHART, Path(folder, "tilefleet")))
    definition = chart / "definitions/tilecacheclusters.tilefleet.dev.yaml"
    definition.write_text(definition.read_text().replace("    - tcc\n", "    - tcc\n    - oldtcc\n"))
    return chart


class Lifecycle(unittest.TestCase):
    def test_install_upgrade_uninstall_and_install_again(self) -> None:
        self.enterContext(turn_on_the_lab())
        deploy({"replicaCount": 1}, older_chart(self.enterContext(tempfile.TemporaryDirectory())))
        self.assertEqual(live(CRD)["spec"]["names"]["shortNames"], ["tcc", "oldtcc"])

        # The notes' own commands, up to the one that does not end.
        notes = helm_python.Chart.load(CHART).render({}, name="tilefleet")["tilefleet/templates/NOTES.txt"]
        run("bash", "-ec", notes[notes.index("kubectl apply") : notes.index("kubectl port-forward")])
        pods = cache_pods()
        self.assertEqual(len(pods), 2)

        policy = {"enabled": True, "cacheNamespaces": ["default"]}
        deploy({"replicaCount": 2, "dashboard": {"enabled": True}, "networkPolicy": policy})
        self.assertEqual(live(CRD)["spec"]["names"]["shortNames"], ["tcc"])
        made = [
            "configmap/tilefleet-dashboard",
            "networkpolicy.networking.k8s.io/tilefleet-nodes",
            "networkpolicy.networking.k8s.io/tilefleet-operator",
            "poddisruptionbudget.policy/tilefleet-operator",
        ]
        self.assertEqual(names(OPTIONAL_KINDS, "app.kubernetes.io/managed-by=Helm"), made)
        # The lab enforces no policy, but it can say which pods each selector finds.
        rules = live("networkpolicy/tilefleet-nodes")["spec"]["ingress"]
        for peer, pod in zip(rules[1]["from"], ["pod/maps-main-0", "pod/tilefleet-operator-"], strict=False):
            labels = ",".join(f"{key}={value}" for key, value in peer["podSelector"]["matchLabels"].items())
            self.assertIn(pod, kubectl(f"get pods -l {labels} -o name"))

        helm("uninstall", "tilefleet", "--wait")
        self.assertEqual(names(f"deployments,{OPTIONAL_KINDS}", "app.kubernetes.io/managed-by=Helm"), [])
        with urlopen(f"http://{live('service/maps')['spec']['clusterIP']}/layers.json", timeout=30) as reply:
            self.assertIn(b"streets", reply.read())

        deploy({"replicaCount": 1})
        self.assertIn("kind: CustomResourceDefinition", helm_python.Config().status("tilefleet")["manifest"])
        kubectl("wait --for=condition=Ready --timeout=2m tcc/maps")
        self.assertEqual(cache_pods(), pods)
