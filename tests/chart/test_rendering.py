"""What the chart makes of good and bad values, and the examples. Nothing is installed."""

import json
import os
import shutil
import tempfile
import unittest
from pathlib import Path

from release import CHART, ROOT, Failed, Object, helm, parse, render, run

EVERY_OPTION = parse(Path(__file__).with_name("every-option.yaml").read_text())[0]
# Kubernetes has no schema for these.
CUSTOM_KINDS = {"PodMonitor", "PrometheusRule", "ScaledObject", "TileCacheCluster", "TileCacheTask"}

BAD_VALUES: list[tuple[Object, str]] = [
    ({"replicas": 2}, "replicas"),
    ({"replicaCount": -1}, "replicaCount"),
    ({"replicaCount": "two"}, "replicaCount"),
    ({"watchNamespace": "a,b"}, "watchNamespace"),
    ({"image": {"tag": 1.10}}, "image/tag"),
    ({"image": {"repository": ""}}, "image/repository"),
    ({"image": {"pullPolicy": "always"}}, "image/pullPolicy"),
    ({"imagePullSecrets": ["pull"]}, "imagePullSecrets/0"),
    ({"crds": {"install": "false"}}, "crds/install"),
    ({"resources": {"limits": {"memory": "1GB"}}}, "resources/limits/memory"),
    ({"podLabels": {"version": 2}}, "podLabels/version"),
    ({"podMonitor": {"enable": True}}, "'enable'"),
    ({"podMonitor": {"interval": "30"}}, "podMonitor/interval"),
    ({"prometheusRule": {"alertLabels": {"my-team": "maps"}}}, "my-team"),
    ({"prometheusRule": {"enabled": True, "disabled": ["TilefleetTypo"]}}, "no alert named TilefleetTypo"),
    ({"networkPolicy": {"cacheNamespaces": [""]}}, "networkPolicy/cacheNamespaces/0"),
    ({"networkPolicy": {"prometheus": [{"podSelector": {"app": "prometheus"}}]}}, "prometheus/0/podSelector"),
]


class Rendering(unittest.TestCase):
    def assert_valid_on_current_kubernetes(self, objects: list[Object]) -> None:
        built_in = [json.dumps(found) for found in objects if found["kind"] not in CUSTOM_KINDS]
        with tempfile.NamedTemporaryFile("w", suffix=".yaml") as file:
            file.write("\n---\n".join(built_in))
            file.flush()
            report = run("kubernetes-validate", "--strict", "-k", "1.35", file.name)
        # It only warns of a kind that it has no schema for.
        self.assertEqual(report.count(" passed for "), len(built_in), report)

    def test_strict_lint_passes(self) -> None:
        for values in {}, EVERY_OPTION:
            helm("lint", CHART, "--strict", values=values)

    def test_every_option_at_once_is_valid_on_current_kubernetes(self) -> None:
        defaults = parse((CHART / "values.yaml").read_text())[0]
        self.assertEqual(set(defaults) - set(EVERY_OPTION), set())
        objects = render(EVERY_OPTION)
        optional = {"PodDisruptionBudget", "PodMonitor", "PrometheusRule", "ConfigMap", "NetworkPolicy"}
        self.assertLessEqual(optional, {found["kind"] for found in objects})
        self.assert_valid_on_current_kubernetes(objects)

    def test_bad_values_are_refused_by_name(self) -> None:
        for values, name in BAD_VALUES:
            with self.subTest(name), self.assertRaisesRegex(Failed, name):
                render(values)

    def test_it_works_as_a_subchart(self) -> None:
        with tempfile.TemporaryDirectory() as parent:
            shutil.copytree(CHART, Path(parent, "charts/tilefleet"))
            dependency = {"name": "tilefleet", "version": "*", "condition": "tilefleet.enabled"}
            metadata = {"apiVersion": "v2", "name": "parent", "version": "1.0.0", "dependencies": [dependency]}
            Path(parent, "Chart.yaml").write_text(json.dumps(metadata))
            values = {"global": {"domain": "example.org"}, "tilefleet": {"enabled": True}}
            self.assertIn("kind: Deployment", helm("template", "maps", parent, values=values))

    def test_only_several_operators_get_a_disruption_budget(self) -> None:
        self.assertEqual(render({"replicaCount": 1}, "PodDisruptionBudget"), [])
        objects = {found["kind"]: found for found in render({"replicaCount": 2})}
        self.assertEqual(objects["PodDisruptionBudget"]["spec"]["selector"], objects["Deployment"]["spec"]["selector"])

    def test_the_dashboard_and_the_alerts_come_from_their_files(self) -> None:
        objects = {found["kind"]: found for found in render(EVERY_OPTION)}
        dashboard = objects["ConfigMap"]
        self.assertEqual(dashboard["data"]["tilefleet.json"], (CHART / "monitoring/dashboard.json").read_text())
        self.assertEqual(dashboard["metadata"]["labels"]["grafana_dashboard"], "1")

        expected = parse((CHART / "monitoring/alerts.yaml").read_text())[0]
        for group in expected["groups"]:
            group["rules"] = [rule for rule in group["rules"] if rule["alert"] != "TilefleetHitRatioFell"]
            for rule in group["rules"]:
                rule["labels"]["team"] = "maps"
        self.assertEqual(objects["PrometheusRule"]["spec"], expected)

    def test_monitors_keep_to_a_watched_namespace(self) -> None:
        selectors = [monitor["spec"]["namespaceSelector"] for monitor in render(EVERY_OPTION, "PodMonitor")]
        self.assertEqual(selectors, [{"matchNames": ["on"]}, {"matchNames": ["default"]}])

    def test_no_prometheus_does_not_open_the_admin_port_to_all(self) -> None:
        values = {"networkPolicy": {"enabled": True, "cacheNamespaces": ["maps"], "prometheus": []}}
        operator, nodes = render(values, "NetworkPolicy")
        self.assertNotIn("ingress", operator["spec"])
        tiles, admin = nodes["spec"]["ingress"]
        self.assertEqual(tiles, {"ports": [{"port": 7878, "protocol": "TCP"}]})
        components = [peer["podSelector"]["matchLabels"]["app.kubernetes.io/component"] for peer in admin["from"]]
        self.assertEqual(components, ["cache", "operator"])

    def test_the_examples_are_valid(self) -> None:
        examples = sorted((ROOT / "examples").glob("*.yaml"))
        self.assert_valid_on_current_kubernetes([found for path in examples for found in parse(path.read_text())])
        for path in (path for path in examples if "apiVersion: tilefleet.dev" in path.read_text()):
            with self.subTest(path.name):
                run(os.environ["TILEFLEET"], "check", "-f", path)
