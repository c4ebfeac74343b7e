apiVersion: v2
name: tilefleet
description: The operator of Tilefleet, a map-tile cache that makes unequal pods act as one
type: application
version: 0.1.0
appVersion: "0.1.0"
kubeVersion: ">=1.20.0-0"
keywords: [cache, maps, operator, tiles]
