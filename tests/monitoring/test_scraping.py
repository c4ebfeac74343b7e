"""The dashboard's and the alerts' queries, against the real operator and a loaded cluster."""

import json
import math
import re
import unittest
from contextlib import suppress
from typing import ClassVar
from urllib.request import urlopen

import test_files
import traffic
from prometheus import Prometheus, discovery, prometheus, scrape_config
from release import Object, deploy, kubectl, render, run, turn_on_the_lab, until_none

# Where pods reach this process.
LAB_HOST = "10.244.0.1"
# A healthy cluster may keep these at 0. Every other query must show something.
MAY_BE_ZERO = {"unanswered"}


def interpolate(query: str, variables: dict[str, str]) -> str:
    return re.sub(r"\$([a-z_]+)", lambda found: variables[found[1]], query)


def shows(target: Object, series: list[Object]) -> bool:
    """Whether it draws a line, with every label that its legend names."""
    legend = set(re.findall(r"\{\{(\w+)\}\}", target["legendFormat"]))
    values = [float(value) for one in series if legend <= set(one["metric"]) for _, value in one["values"]]
    return any(math.isfinite(value) and (value > 0 or target["legendFormat"] in MAY_BE_ZERO) for value in values)


class Scraping(unittest.TestCase):
    server: ClassVar[Prometheus]
    namespace: ClassVar[str]

    @classmethod
    def setUpClass(cls) -> None:
        cls.enterClassContext(turn_on_the_lab())
        # The lab has no Prometheus Operator, so these objects are read here and not installed.
        values = {"podMonitor": {"enabled": True, "interval": "2s"}, "prometheusRule": {"enabled": True}}
        pods = cls.enterClassContext(discovery())
        configs = [scrape_config(monitor, pods) for monitor in render(values, "PodMonitor")]
        cls.server = cls.enterClassContext(prometheus(configs, render(values, "PrometheusRule")[0]["spec"]))
        deploy({})

        namespace = {"apiVersion": "v1", "kind": "Namespace", "metadata": {"generateName": "monitored-"}}
        cls.namespace = kubectl("create -f - -o jsonpath={.metadata.name}", json.dumps(namespace))
        cls.addClassCleanup(kubectl, f"delete namespace {cls.namespace} --wait=false")
        steady, flaky = (cls.enterClassContext(traffic.source(LAB_HOST)) for _ in range(2))
        inside = f"-n {cls.namespace}"
        kubectl(f"apply {inside} -f -", json.dumps(traffic.manifest(steady, flaky)))
        kubectl(f"wait {inside} --for=condition=Ready --timeout=2m tcc/maps")
        address = kubectl(f"get {inside} service/maps -o jsonpath={{.spec.clusterIP}}")
        cls.wait_for("count(tilefleet_operator_leader) == 2")
        # A step shows as an increase only if the counter was seen before it.
        cls.wait_for("tilefleet_operator_scaling_steps_total")
        cls.enterClassContext(traffic.visitors(f"http://{address}"))

        # A node that leaves with tiles hands them over, and recalls them when it is back.
        cls.wait_for(f'tilefleet_memory_tiles{{cluster_namespace="{cls.namespace}", pod="maps-fixed-1"}} > 50')
        kubectl(f"delete {inside} pod/maps-fixed-1 --wait=false")

    @classmethod
    def wait_for(cls, query: str) -> None:
        until_none(lambda: [] if cls.server.history(query) else [query])

    def variables(self) -> dict[str, str]:
        """Chooses this test's cache, and All where there is one. An earlier test's pods may be on offer too."""
        chosen, offered = {"__rate_interval": "10s", "namespace": self.namespace, "name": "maps"}, {}
        for variable in test_files.DASHBOARD["templating"]["list"]:
            if variable["type"] == "query":
                query = interpolate(variable["query"], chosen)
                selector, label = query.removeprefix("label_values(").removesuffix(")").rsplit(", ", 1)
                offered[variable["name"]] = self.server.get(f"label/{label}/values", {"match[]": selector})
                chosen.setdefault(variable["name"], variable.get("allValue"))
        self.assertIn(self.namespace, offered.pop("namespace"))
        expected = {"name": ["maps"], "layer": ["flaky", "streets", "weather"], "pool": ["elastic", "fixed"]}
        self.assertEqual(offered, expected)
        return chosen

    def test_every_query_of_the_dashboard_returns_data(self) -> None:
        self.wait_for(f'tilefleet_plan_version{{cluster_namespace="{self.namespace}", pool="elastic"}}')
        variables = self.variables()
        blank = [(panel["title"], target) for panel in test_files.CHARTS for target in panel["targets"]]

        def still_blank() -> list[str]:
            queries = ((one, interpolate(one[1]["expr"], variables)) for one in blank)
            blank[:] = [one for one, query in queries if not shows(one[1], self.server.history(query))]
            return [f"{title}: {target['expr']}" for title, target in blank]

        until_none(still_blank)

    def test_the_alerts_select_series_that_exist(self) -> None:
        # Their unit tests make series up, and so cannot find a wrong name.
        pattern = r"\b(?:up|tilefleet_(?!cluster\b)\w+)(?:\{.*?\})?"
        for selector in {selector for rule in test_files.RULES for selector in re.findall(pattern, rule["expr"])}:
            if selector != "tilefleet_operator_leader":
                selector += f' and on (cluster_namespace, tilefleet_cluster) up{{cluster_namespace="{self.namespace}"}}'
            self.wait_for(selector)
        rules = [rule for group in self.server.get("rules")["groups"] for rule in group["rules"]]
        self.assertEqual([rule["health"] for rule in rules], ["ok"] * len(test_files.RULES))
        self.wait_for('ALERTS{alertname="TilefleetRequestsFailing", layer="flaky"}')

    def test_the_label_cluster_is_left_for_the_kubernetes_cluster(self) -> None:
        self.assertNotIn("cluster", self.server.get("labels"))

    def test_promtool_passes_the_metrics(self) -> None:
        checked = []
        for target in self.server.get("targets")["activeTargets"]:
            # A pod may be starting or leaving.
            with suppress(OSError), urlopen(target["scrapeUrl"], timeout=10) as reply:
                run("promtool", "check", "metrics", stdin=reply.read().decode())
                checked.append(target["labels"]["job"])
        self.assertEqual(checked.count("tilefleet-operator"), 2)
        self.assertIn("tilefleet-node", checked)
