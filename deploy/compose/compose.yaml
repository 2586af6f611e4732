# A monitored daemon with made-up traffic: docker compose -f deploy/compose/compose.yaml up --build
# Nothing here has a login, so every port is published on loopback only.
name: allocator

x-allocator: &allocator
  build: { context: ../.., dockerfile: deploy/Dockerfile }
  restart: unless-stopped
  init: true

services:
  allocator:
    <<: *allocator
    command: [serve, /etc/allocator/allocator.toml]
    depends_on: [mosquitto]
    ports: ["127.0.0.1:8464:8464"]
    volumes: [".:/etc/allocator:ro", "state:/var/lib/allocator"]

  traffic:
    <<: *allocator
    entrypoint: [sh, -c]
    command:
      - python /etc/allocator/traffic.py | allocator send /etc/allocator/allocator.toml - --rate 50
    depends_on: [allocator]
    healthcheck: { disable: true }
    volumes: [".:/etc/allocator:ro"]

  mosquitto:
    image: eclipse-mosquitto:2.0
    restart: unless-stopped
    ports: ["127.0.0.1:1883:1883"]
    volumes: ["./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro", "queues:/mosquitto/data"]

  prometheus:
    image: prom/prometheus:v2.53.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["../prometheus:/etc/prometheus:ro"]

  grafana:
    image: grafana/grafana:11.1.0
    restart: unless-stopped
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /var/lib/grafana/dashboards/allocator.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../grafana/dashboards:/var/lib/grafana/dashboards:ro

volumes:
  state:
  queues:
