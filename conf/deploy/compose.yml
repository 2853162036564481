# layby on port 5000 and its dashboard on http://127.0.0.1:3000:
#   docker compose -f conf/deploy/compose.yml up -d
services:
  layby:
    build: {context: ../.., dockerfile: conf/deploy/Dockerfile}
    environment: {LAYBY_ADMIN_LISTEN: "0.0.0.0:5001", LAYBY_TRUST_LOOPBACK: "false"}
    ports: ["5000:5000", "127.0.0.1:5001:5001"]
    volumes: ["layby:/var/lib/layby"]
    read_only: true
    cap_drop: [ALL]
    stop_grace_period: 5m
    restart: unless-stopped
  prometheus:
    image: prom/prometheus:v2.53.0
    volumes: ["../prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]
    restart: unless-stopped
  grafana:
    image: grafana/grafana:11.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/layby.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ../../grafana/provisioning:/etc/grafana/provisioning:ro
      - ../../grafana/layby.json:/etc/grafana/dashboards/layby.json:ro
    restart: unless-stopped

volumes:
  layby: {}
  prometheus: {}
