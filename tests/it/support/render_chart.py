"""Renders a chart with Helm, validates the result, and prints its objects as JSON.

The arguments are the chart and its values in JSON.
"""

import json
import subprocess
import sys
from typing import Any

import kubernetes_validate
import yaml

KUBERNETES = "1.30"


def helm(values: str, *arguments: str) -> str:
    command = ["helm", *arguments, "--values=-", "--namespace=mirror", f"--kube-version={KUBERNETES}"]
    result = subprocess.run(command, input=values, capture_output=True, text=True)
    if result.returncode:
        sys.exit(f"helm {arguments[0]}: {result.stderr}{result.stdout}")
    return result.stdout


def render(path: str, values: str) -> list[dict[str, Any]]:
    objects = [item for item in yaml.safe_load_all(helm(values, "template", "layby", path)) if item]
    helm(values, "lint", "--strict", path)
    for item in objects:
        # Kubernetes has no schemas for the Prometheus operator's kinds.
        if not item["apiVersion"].startswith("monitoring.coreos.com/"):
            kubernetes_validate.validate(item, KUBERNETES, strict=True)
    return objects


if __name__ == "__main__":
    json.dump(render(sys.argv[1], sys.argv[2]), sys.stdout)
