import os, sys, time, urllib.request
from pathlib import Path

from blake3 import blake3

from bard.client.home import Home
from bard.node.settings import read_settings

home = Home(Path(sys.argv[1]))
signer = home.read_identity().signer()
path, body_hash = "/v1/status", blake3(b"").hexdigest()
now, nonce = str(time.time_ns() // 1_000_000), os.urandom(16).hex()
lines = ["bard 1 api request", signer.group.hex(), "GET", path, body_hash, now, nonce]
signature = signer.key.sign("".join(f"{line}\n" for line in lines).encode())
headers = {
    "Bard-Body-Hash": body_hash,
    "Bard-Time": now,
    "Bard-Nonce": nonce,
    "Bard-Signature": signature.hex(),
}
url = f"http://{read_settings(home.settings_file).api}{path}"
print(urllib.request.urlopen(urllib.request.Request(url, headers=headers)).read().decode())
