# docker compose -f deploy/compose.yaml up -d --build --scale worker=4
# INPUT=/path/to/input MARGIN_DATE=2025-06-20 docker compose -f deploy/compose.yaml run --rm end-of-day
name: riskcube

x-node: &node
  image: riskcube:0.1.0
  init: true
  volumes: [certs:/certs:ro, data:/data]
  depends_on:
    certs: {condition: service_completed_successfully}

services:
  certs:
    image: riskcube:0.1.0
    build: {context: .., dockerfile: deploy/Dockerfile}
    command: [sh, -c, "test -e /certs/client.key || riskcube certs --out /certs && rm -f /certs/ca.key"]
    volumes: [certs:/certs]

  scheduler:
    <<: *node
    command: [riskcube, scheduler, --host, 0.0.0.0, --port, "8786", --dashboard-port, "8787", --tls, /certs, --log-format, json]
    restart: unless-stopped

  worker:
    <<: *node
    command: [riskcube, worker, "scheduler:8786", --host, auto, --workers, "1", --memory, 2GB, --tls, /certs, --log-format, json]
    restart: unless-stopped
    deploy: {replicas: 2}

  end-of-day:
    <<: *node
    profiles: [job]
    command: [end-of-day, /input, /data, --scheduler, "scheduler:8786", --tls, /certs]
    environment: [MARGIN_DATE]
    volumes: [certs:/certs:ro, data:/data, "${INPUT:-./input}:/input:ro"]

volumes:
  certs:
  data:
