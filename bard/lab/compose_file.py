"""The text of a compose file. The repository's docker-compose.yml is the one for five members."""

import json
from collections.abc import Sequence

from bard.client.container import PUBLISHED_API
from bard.errors import BardError
from bard.home.settings import SettingChoices
from bard.lab.containers import API_PORT, HOMES, VAULT, member_names

# Short enough to watch a cheat being caught.
_SHORT_TIMES = (
    "turn_timeout=3s",
    "heartbeat=2s",
    "audit_period=1m",
    "repair_after=1m",
    "max_response_time=10m",
    "recovery_grace=10m",
)

_HEAD = """\
# A group of {size} on one machine, written by `bard compose`. See docs/guide/docker.md.
#
#   docker compose up -d
#   docker compose exec node1 bard dashboard
#   NODE3_FAULT=corrupt docker compose up -d

x-confined: &confined
  image: ${{BARD_IMAGE:-bard:local}}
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
    options: {{max-size: 8m, max-file: "2"}}
  depends_on:
    setup: {{condition: service_completed_successfully}}

services:
  # Makes the group on the first start, and ends before any node begins.
  # Only it mounts the vault, which has the recovery kits and the authority's key.
  setup:
    <<: *confined
    build: {{context: ., dockerfile: deploy/Dockerfile}}
    network_mode: none
    healthcheck: {{disable: true}}
    environment:
      BARD_SET: ${{BARD_SET:-}}
    command:
"""
_NODE = """
  {name}:
    <<: *node
    hostname: {name}
    volumes: ["{name}:/data"]
    ports: ["{published}:{port}"]
    environment:
      BARD_FAULT: ${{{variable}_FAULT:-}}
      BARD_LOG_FORMAT: ${{BARD_LOG_FORMAT:-}}
      {published_key}: {published}
"""


def compose_text(size: int, assignments: Sequence[str] = (), first_port: int = API_PORT) -> str:
    """Write out a compose file for `size` members. Raises if these choices make no group."""
    SettingChoices([*_SHORT_TIMES, *assignments]).rules(size)
    if first_port + size > 65_536:
        raise BardError(f"{size} ports do not fit from {first_port} on. Choose a lower one.")
    pairs = ("".join(one.split()).split("=", 1) for one in (*_SHORT_TIMES, *assignments))
    settings = [f"--set={key}={value}" for key, value in dict(pairs).items()]
    names = member_names(size)
    command = ["bard", "compose", "setup", f"--nodes={size}", *settings]
    mounts = [f"vault:{VAULT}", *(f"{name}:{HOMES / name}" for name in names)]
    parts = [_HEAD.format(size=size), *map(_item, command), "    volumes:\n", *map(_item, mounts)]
    for port, name in enumerate(names, start=first_port):
        parts.append(
            _NODE.format(
                name=name,
                variable=name.upper(),
                port=API_PORT,
                published=f"127.0.0.1:${{{name.upper()}_PORT:-{port}}}",
                published_key=PUBLISHED_API,
            )
        )
    return "".join([*parts, "\nvolumes:\n", *(f"  {name}:\n" for name in ("vault", *names))])


def _item(text: str) -> str:
    return f"      - {json.dumps(text)}\n"
