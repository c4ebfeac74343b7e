"""Rendering the chart, and installing it on the lab."""

import json
import os
import re
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import helm_python

ROOT = Path(__file__).resolve().parents[2]
CHART = ROOT / "charts/tilefleet"
CRD = "crd/tilecacheclusters.tilefleet.dev"
CRDS = f"{CRD} crd/tilecachetasks.tilefleet.dev"
IMAGE_TAG = "chart-test"

Object = dict[str, Any]


class Failed(AssertionError):
    """A command failed. The message has its output."""


def run(*command: str | Path, stdin: str = "") -> str:
    done = subprocess.run(command, input=stdin, capture_output=True, text=True, timeout=400, check=False)
    if done.returncode != 0:
        raise Failed(done.stdout + done.stderr)
    return done.stdout


def kubectl(line: str, stdin: str = "") -> str:
    return run("kubectl", *line.split(), stdin=stdin)


def helm(*arguments: str | Path, values: Object | None = None) -> str:
    return run("helm", *arguments, "-f", "/dev/stdin", stdin=json.dumps(values or {}))


def parse(documents: str) -> list[Object]:
    objects = (helm_python.values_from_yaml(text) for text in re.split(r"^---$", documents, flags=re.MULTILINE))
    return [found for found in objects if found]


def render(values: Object, kind: str | None = None) -> list[Object]:
    objects = parse(helm("template", "tilefleet", CHART, values=values))
    return [found for found in objects if kind in (None, found["kind"])]


def deploy(values: Object, chart: Path = CHART) -> None:
    image = {"repository": "tilefleet", "tag": IMAGE_TAG}
    helm("upgrade", "tilefleet", chart, "--install", "--wait", values={"image": image, **values})


@contextmanager
def turn_on_the_lab() -> Iterator[None]:
    """Packs the program's image, and afterwards takes the release and the CRD away."""
    assert not kubectl(f"get {CRD} --ignore-not-found"), (
        "the lab has Tilefleet's CRD, and these tests would delete it; "
        f"if an interrupted run left it: helm uninstall tilefleet; kubectl delete {CRDS}"
    )
    run(ROOT / "tests/k8s-lab/k8s-lab", "image", f"tilefleet:{IMAGE_TAG}", os.environ["TILEFLEET"])
    try:
        yield
    finally:
        if kubectl("get secrets -l owner=helm,name=tilefleet -o name"):
            helm("uninstall", "tilefleet", "--wait")
        kubectl(f"delete {CRDS} --ignore-not-found")


def until_none(missing: Callable[[], list[str]], seconds: float = 120) -> None:
    deadline = time.monotonic() + seconds
    while left := missing():
        assert time.monotonic() < deadline, f"still missing after {seconds} s:\n" + "\n".join(left)
        time.sleep(2)
