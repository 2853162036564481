apiVersion: v2
name: layby
description: A caching pull-through proxy and mirror registry for container images
type: application
version: 0.1.0
appVersion: 0.1.0
