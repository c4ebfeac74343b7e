"""The dashboard's structure and the alerts' logic. Nothing is installed."""

import enum
import json
import re
import types
import typing
import unittest
from importlib import import_module
from pathlib import Path
from typing import Any

from release import CHART, ROOT, parse, run

ALERTS = CHART / "monitoring/alerts.yaml"
ALERT_TESTS = Path(__file__).with_name("alerts-test.yaml")
RULES = [rule for group in parse(ALERTS.read_text())[0]["groups"] for rule in group["rules"]]
DASHBOARD = json.loads((CHART / "monitoring/dashboard.json").read_text())
CHARTS = [panel for panel in DASHBOARD["panels"] if panel["type"] != "row"]
GRID_COLUMNS = 24


def model(module: str) -> Any:
    return import_module(f"grafana_foundation_sdk.models.{module}")


def misfits(value: Any, kind: Any, path: str) -> list[str]:
    """Where a JSON value departs from one of the SDK's types, which do not check themselves."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        fits_none = [misfits(value, choice, path) for choice in arguments if choice is not types.NoneType]
        return [] if value is None and types.NoneType in arguments else min(fits_none, key=len)
    if origin is list and isinstance(value, list):
        return [fault for index, item in enumerate(value) for fault in misfits(item, arguments[0], f"{path}[{index}]")]
    if kind is import_module("grafana_foundation_sdk.cog.variants").Dataquery:
        kind = model("prometheus").Dataquery
    if hasattr(kind, "to_json") and isinstance(value, dict):
        fields = {name.removesuffix("_val"): hint for name, hint in typing.get_type_hints(kind).items()}
        faults = []
        for key, item in value.items():
            hint = fields.get(re.sub("[A-Z]", lambda capital: "_" + capital[0].lower(), key))
            faults += misfits(item, hint, f"{path}.{key}") if hint else [f"{path}.{key} is no field"]
        return faults
    if origin is typing.Literal:
        fits = value in arguments
    elif isinstance(kind, enum.EnumType):
        fits = value in list(kind)
    else:
        fits = isinstance(value, (int, float) if kind is float else origin or kind)
    return [] if fits else [f"{path}: {value!r} is no {kind}"]


class Dashboard(unittest.TestCase):
    def test_it_fits_grafanas_model(self) -> None:
        faults = misfits(DASHBOARD, model("dashboard").Dashboard, "dashboard")
        for panel in CHARTS:
            plugin, defaults = model(panel["type"]), panel["fieldConfig"]["defaults"]
            faults += misfits(panel["options"], plugin.Options, f"{panel['title']}: options")
            if "custom" in defaults:
                faults += misfits(defaults["custom"], plugin.FieldConfig, f"{panel['title']}: custom")
        self.assertEqual(faults, [])

    def test_the_model_finds_faults(self) -> None:
        for wrong in {"gridpos": {"w": 8}}, {"gridPos": {"w": "8"}}, {"targets": [{"format": "graph"}]}:
            self.assertEqual(len(misfits({"panels": [wrong]}, model("dashboard").Dashboard, "")), 1, wrong)

    def test_panels_fill_the_grid_with_no_gap_or_overlap(self) -> None:
        boxes = [panel["gridPos"] for panel in DASHBOARD["panels"]]
        cells = [(box["y"] + y, box["x"] + x) for box in boxes for y in range(box["h"]) for x in range(box["w"])]
        self.assertEqual(sorted(cells), [divmod(index, GRID_COLUMNS) for index in range(len(cells))])
        self.assertEqual(len({panel["id"] for panel in DASHBOARD["panels"]}), len(boxes))

    def test_each_panel_explains_itself_and_keeps_to_the_chosen_cache(self) -> None:
        for panel in CHARTS:
            with self.subTest(panel["title"]):
                self.assertTrue(panel["description"] and panel["fieldConfig"]["defaults"]["unit"])
                self.assertEqual(panel["datasource"]["uid"], "${datasource}")
                self.assertEqual(len({target["refId"] for target in panel["targets"]}), len(panel["targets"]))
                for target in panel["targets"]:
                    for selector in re.findall(r"\{.*?\}", target["expr"]):
                        self.assertIn('cluster_namespace="$namespace", tilefleet_cluster="$name"', selector)


class Alerts(unittest.TestCase):
    def test_promtool_passes_the_rules_and_their_unit_tests(self) -> None:
        run("promtool", "check", "rules", "--lint-fatal", ALERTS)
        run("promtool", "test", "rules", ALERT_TESTS)

    def test_each_alert_is_seen_to_fire_and_is_documented(self) -> None:
        cases = [
            case for test in parse(ALERT_TESTS.read_text())[0]["tests"] for case in test.get("alert_rule_test", [])
        ]
        names = {rule["alert"] for rule in RULES}
        self.assertEqual({case["alertname"] for case in cases if case["exp_alerts"]}, names)
        self.assertEqual(set(re.findall(r"`(Tilefleet\w+)`", (ROOT / "docs/monitoring.md").read_text())), names)
