# A trial cluster, published on loopback only. See docs/operations.md.
x-gateway: &gateway
  build: .
  command: [serve, /etc/fairgate/compose/gateway.toml]
  volumes: ["./config:/etc/fairgate:ro", /var/lib/fairgate]
  environment:
    FAIRGATE_OPERATOR_TOKEN: ${FAIRGATE_OPERATOR_TOKEN:?set FAIRGATE_OPERATOR_TOKEN to a secret of your choosing}
  depends_on: [redis, dsp]
  stop_grace_period: 45s

services:
  gateway-1:
    <<: *gateway
    ports: ["127.0.0.1:9079:9079"]
  gateway-2:
    <<: *gateway
    ports: ["127.0.0.1:9080:9079"]
  balancer:
    image: haproxy:2.8-alpine
    volumes: ["./config/compose/haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro"]
    ports: ["127.0.0.1:8079:8079"]
    depends_on: [gateway-1, gateway-2]
  redis:
    image: redis:7-alpine
    command: [redis-server, --save, ""]
  dsp:
    build: .
    command: [mock-dsp, --listen, "0.0.0.0:8080", --capacity, "300"]
    healthcheck: {disable: true}
  prometheus:
    image: prom/prometheus:v2.53.0
    environment:
      FAIRGATE_OPERATOR_TOKEN: ${FAIRGATE_OPERATOR_TOKEN}
    entrypoint: [/bin/sh, -c]
    command:
      - >-
        printf %s "$$FAIRGATE_OPERATOR_TOKEN" > /run/secrets/operator_token &&
        exec prometheus --config.file=/etc/prometheus/prometheus.yml --storage.tsdb.path=/prometheus
    tmpfs: ["/run/secrets:mode=1777"]
    volumes: ["./config/prometheus:/etc/prometheus:ro"]
    ports: ["127.0.0.1:9090:9090"]
  grafana:
    image: grafana/grafana:11.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
    volumes:
      - ./config/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./config/grafana/dashboards:/var/lib/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]
  locust:
    profiles: [load]
    build: {context: ., args: {EXTRAS: "[locust]"}}
    command: [loadtest, runaway-batch, --target, "http://balancer:8079", --allow-remote, --web, "0.0.0.0:8089"]
    healthcheck: {disable: true}
    ports: ["127.0.0.1:8089:8089"]
    depends_on: [balancer]
