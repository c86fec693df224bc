# docker compose -f deploy/compose.yaml up -d --build --scale worker=4
# INPUT=/path/to/input MARGIN_DATE=2025-06-20 docker compose -f deploy/compose.yaml run --rm end-of-day
# SIMULATOR=/path/to/secrets docker compose -f deploy/compose.yaml up -d simulator
# KEEP_DAYS=400 docker compose -f deploy/compose.yaml run --rm prune
name: riskcube

x-node: &node
  image: riskcube:0.5.0
  init: true
  depends_on:
    certs: {condition: service_completed_successfully}

services:
  # Makes the keys once, and gives each role a volume with its own alone.
  certs:
    image: riskcube:0.5.0
    build: {context: .., dockerfile: deploy/Dockerfile}
    command:
      - sh
      - -ec
      - |
        test -e /certs/client.key || riskcube certs --out /certs
        rm -f /certs/ca.key
        for role in scheduler worker client; do
          install -C -m 600 /certs/ca.pem /certs/$$role.pem /certs/$$role.key /roles/$$role
        done
    volumes: [certs:/certs, scheduler-certs:/roles/scheduler, worker-certs:/roles/worker, client-certs:/roles/client]

  scheduler:
    <<: *node
    command: [riskcube, scheduler, --host, 0.0.0.0, --port, "8786", --dashboard-port, "8787", --tls, /certs, --log-format, json]
    volumes: [scheduler-certs:/certs:ro]
    restart: unless-stopped

  worker:
    <<: *node
    command: [riskcube, worker, "scheduler:8786", --host, auto, --workers, "1", --memory, 2GB, --tls, /certs, --log-format, json]
    volumes: [worker-certs:/certs:ro, data:/data]
    restart: unless-stopped
    deploy: {replicas: 2}

  end-of-day:
    <<: *node
    profiles: [job]
    command: [riskcube, end-of-day, /input, /data, --scheduler, "scheduler:8786", --tls, /certs, --log-format, json]
    environment: [MARGIN_DATE, &user "RISKCUBE_USER=${RISKCUBE_USER:-${USER:-}}"]
    volumes: [client-certs:/certs:ro, data:/data, "${INPUT:-./input}:/input:ro"]

  # It deletes, so it runs only when it is named, and $KEEP_DAYS has no default.
  prune:
    image: riskcube:0.5.0
    init: true
    profiles: [prune]
    command: [riskcube, prune, /data, --keep-days, "${KEEP_DAYS:-}", --yes, --log-format, json]
    environment: [*user]
    volumes: [data:/data]

  # Start it once there is a run. $SIMULATOR holds tokens/tokens, tls/tls.crt and tls/tls.key, which
  # user 10001 must be able to read.
  simulator:
    image: riskcube:0.5.0
    init: true
    profiles: [simulator]
    command: [riskcube, serve, /data/runs, --host, 0.0.0.0, --port, "8443", --tokens, /secrets/tokens/tokens, --tls-cert, /secrets/tls/tls.crt, --tls-key, /secrets/tls/tls.key, --log-format, json]
    ports: ["8443:8443"]
    volumes: [data:/data:ro, "${SIMULATOR:-./simulator}:/secrets:ro"]
    restart: unless-stopped
    stop_grace_period: 30s
    healthcheck:  # the certificate is for the public name, so it is not checked here
      test: [CMD, python, -c, "import http.client as h, ssl; c = h.HTTPSConnection('127.0.0.1', 8443, context=ssl._create_unverified_context()); c.request('GET', '/healthz'); exit(c.getresponse().status != 200)"]
      start_period: 15m
      interval: 20s
      timeout: 10s

volumes:
  certs:
  scheduler-certs:
  worker-certs:
  client-certs:
  data:
