# A group of 5 on one machine, written by `bard compose`. See docs/guide/docker.md.
#
#   docker compose up -d
#   docker compose exec node1 bard dashboard
#   NODE3_FAULT=corrupt docker compose up -d

x-confined: &confined
  image: ${BARD_IMAGE:-bard:local}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  <<: *confined
  pull_policy: never
  init: true
  restart: unless-stopped
  tmpfs: [/tmp]
  logging:
    driver: json-file
    options: {max-size: 8m, max-file: "2"}
  depends_on:
    setup: {condition: service_completed_successfully}

services:
  # Makes the group on the first start, and ends before any node begins.
  # Only it mounts the vault, which has the recovery kits and the authority's key.
  setup:
    <<: *confined
    build: {context: ., dockerfile: deploy/Dockerfile}
    network_mode: none
    healthcheck: {disable: true}
    environment:
      BARD_SET: ${BARD_SET:-}
    command:
      - "bard"
      - "compose"
      - "setup"
      - "--nodes=5"
      - "--set=turn_timeout=3s"
      - "--set=heartbeat=2s"
      - "--set=audit_period=1m"
      - "--set=repair_after=1m"
      - "--set=max_response_time=10m"
      - "--set=recovery_grace=10m"
    volumes:
      - "vault:/vault"
      - "node1:/homes/node1"
      - "node2:/homes/node2"
      - "node3:/homes/node3"
      - "node4:/homes/node4"
      - "node5:/homes/node5"

  node1:
    <<: *node
    hostname: node1
    volumes: ["node1:/data"]
    ports: ["127.0.0.1:${NODE1_PORT:-7501}:7501"]
    environment:
      BARD_FAULT: ${NODE1_FAULT:-}
      BARD_LOG_FORMAT: ${BARD_LOG_FORMAT:-}
      BARD_PUBLISHED_API: 127.0.0.1:${NODE1_PORT:-7501}

  node2:
    <<: *node
    hostname: node2
    volumes: ["node2:/data"]
    ports: ["127.0.0.1:${NODE2_PORT:-7502}:7501"]
    environment:
      BARD_FAULT: ${NODE2_FAULT:-}
      BARD_LOG_FORMAT: ${BARD_LOG_FORMAT:-}
      BARD_PUBLISHED_API: 127.0.0.1:${NODE2_PORT:-7502}

  node3:
    <<: *node
    hostname: node3
    volumes: ["node3:/data"]
    ports: ["127.0.0.1:${NODE3_PORT:-7503}:7501"]
    environment:
      BARD_FAULT: ${NODE3_FAULT:-}
      BARD_LOG_FORMAT: ${BARD_LOG_FORMAT:-}
      BARD_PUBLISHED_API: 127.0.0.1:${NODE3_PORT:-7503}

  node4:
    <<: *node
    hostname: node4
    volumes: ["node4:/data"]
    ports: ["127.0.0.1:${NODE4_PORT:-7504}:7501"]
    environment:
      BARD_FAULT: ${NODE4_FAULT:-}
      BARD_LOG_FORMAT: ${BARD_LOG_FORMAT:-}
      BARD_PUBLISHED_API: 127.0.0.1:${NODE4_PORT:-7504}

  node5:
    <<: *node
    hostname: node5
    volumes: ["node5:/data"]
    ports: ["127.0.0.1:${NODE5_PORT:-7505}:7501"]
    environment:
      BARD_FAULT: ${NODE5_FAULT:-}
      BARD_LOG_FORMAT: ${BARD_LOG_FORMAT:-}
      BARD_PUBLISHED_API: 127.0.0.1:${NODE5_PORT:-7505}

volumes:
  vault:
  node1:
  node2:
  node3:
  node4:
  node5:
