# Any image with Python 3.11 or later and its venv module will do as a base.
ARG BASE=python:3.13-slim

FROM ${BASE} AS build
# Where pip looks, if not in the usual place. None of it reaches the final image.
ARG PIP_INDEX_URL PIP_EXTRA_INDEX_URL PIP_TRUSTED_HOST PIP_PROXY
COPY pyproject.toml README.md pip-ca.cr[t] /source/
COPY bard /source/bard
RUN if test -f /source/pip-ca.crt; then export PIP_CERT=/source/pip-ca.crt; fi \
    && python3 -m venv /opt/bard \
    && /opt/bard/bin/pip install --quiet --no-cache-dir --disable-pip-version-check /source \
    && rm -rf /opt/bard/bin/pip* /opt/bard/lib/*/site-packages/pip /opt/bard/lib/*/site-packages/pip-*

FROM ${BASE}
COPY --from=build /opt/bard /opt/bard
# A new volume takes its owner and mode from the folder that it is mounted on.
RUN useradd --uid 7401 --home-dir /data --no-create-home bard 2>/dev/null \
    && install -d -o bard -g bard -m 700 /data /vault $(seq -f /homes/node%g 30)
ENV PATH=/opt/bard/bin:$PATH BARD_HOME=/data/home LANG=C.UTF-8
USER 7401:7401
WORKDIR /data
HEALTHCHECK --interval=10s --timeout=10s --start-period=60s CMD ["bash", "-c", \
    "exec 3<>/dev/tcp/127.0.0.1/7501 && printf 'GET /healthz HTTP/1.0\\r\\n\\r\\n' >&3 && grep -qx ok <&3"]
CMD ["bard", "node", "run"]
