# One member of a group whose other members are elsewhere. docs/guide/deploy.md says how to join.

services:
  node:
    image: ${BARD_IMAGE:-bard:local}
    build: {context: .., dockerfile: deploy/Dockerfile}
    # Snapshots record the host's name, and retention goes by it, so it must not change.
    hostname: ${BARD_HOSTNAME:-bard}
    init: true
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    tmpfs: [/tmp]
    volumes: ["data:/data"]
    ports:
      - "${BARD_PEER_PORT:-7401}:7401"
      - "127.0.0.1:${BARD_API_PORT:-7501}:7501"
    environment:
      BARD_LOG_FORMAT: ${BARD_LOG_FORMAT:-}
      BARD_PUBLISHED_API: 127.0.0.1:${BARD_API_PORT:-7501}
    logging:
      driver: json-file
      options: {max-size: 8m, max-file: "2"}

volumes:
  data:
