"""Renders a chart with Helm, validates the result, and prints its objects as JSON.

The arguments are the chart and its values in JSON.
"""

import json
import sys
from typing import Any

import helm_python as helm
import kubernetes_validate
import yaml

KUBERNETES = "1.30"


def render(path: str, values: dict[str, Any]) -> list[dict[str, Any]]:
    with helm.Chart.load(path) as chart:
        files = chart.render(values, name="layby", namespace="mirror")
    if errors := helm.lint(path, values, strict=True)["errors"]:
        sys.exit(f"helm lint: {errors}")
    texts = [text for name, text in files.items() if name.endswith(".yaml")]
    objects = [item for text in texts for item in yaml.safe_load_all(text) if item]
    for item in objects:
        # Kubernetes has no schemas for the Prometheus operator's kinds.
        if not item["apiVersion"].startswith("monitoring.coreos.com/"):
            kubernetes_validate.validate(item, KUBERNETES, strict=True)
    return objects


if __name__ == "__main__":
    json.dump(render(sys.argv[1], json.loads(sys.argv[2])), sys.stdout)
