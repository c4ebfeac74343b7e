"""The common `helm` commands and flags, carried out by Helm 4's own Go SDK."""

import argparse
import sys
from pathlib import Path
from typing import Any

import helm_python as helm

parser = argparse.ArgumentParser(prog="helm")
parser.add_argument("verb", choices=["lint", "package", "template", "install", "upgrade", "uninstall", "test"])
parser.add_argument("names", nargs="+", metavar="RELEASE and/or CHART")
parser.add_argument("-n", "--namespace", default="default")
parser.add_argument("-f", "--values", action="append", default=[])
parser.add_argument("-d", "--destination", default=".")
parser.add_argument("--set", action="append", default=[])
parser.add_argument("--timeout", default="300s")
for flag in ["--install", "--create-namespace", "--wait", "--strict", "--reuse-values"]:
    parser.add_argument(flag, action="store_true")
args = parser.parse_intermixed_args()
release, chart = args.names[0], args.names[-1]
timeout = int(args.timeout[:-1]) * {"s": 1, "m": 60}[args.timeout[-1]]


def merge(into: dict[str, Any], other: dict[str, Any]) -> None:
    for key, value in other.items():
        if isinstance(value, dict) and isinstance(into.get(key), dict):
            merge(into[key], value)
        else:
            into[key] = value


def main() -> int:
    values: dict[str, Any] = {}
    for path in args.values:
        merge(values, helm.values_from_yaml(Path(path).read_text()))
    for text in args.set:
        merge(values, helm.parse_set_string(text))

    if args.verb == "lint":
        report = helm.lint(chart, values, strict=args.strict)
        for message in report["messages"] or []:
            print(message["path"], message["error"])
        return 1 if report["errors"] else 0
    if args.verb == "package":
        print(helm.package(chart, destination=args.destination))
        return 0
    if args.verb == "template":
        loaded = helm.Chart.load(chart)
        loaded.validate_schema(values)
        for path, text in sorted(loaded.render(values, name=release, namespace=args.namespace).items()):
            if text.strip() and not path.endswith("NOTES.txt"):
                print(f"---\n# Source: {path}\n{text}")
        return 0

    cluster = helm.Config(namespace=args.namespace)
    common: dict[str, Any] = {"namespace": args.namespace, "timeout": timeout, "wait": "legacy" if args.wait else None}
    if args.verb == "uninstall":
        cluster.uninstall(release, timeout=timeout, wait=common["wait"])
    elif args.verb == "test":
        cluster.test(release, timeout=timeout)
    elif args.verb == "install" or (args.install and all(r["name"] != release for r in cluster.list())):
        cluster.install(chart, release, values, create_namespace=args.create_namespace, **common)
    else:
        cluster.upgrade(chart, release, values, reuse_values=args.reuse_values, **common)
    print(f"{args.verb} {release}: done")
    return 0


try:
    sys.exit(main())
except helm.HelmError as error:
    sys.exit(f"Error: {error}")
