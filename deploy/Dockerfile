# Any image with Python 3.11 or later and its venv module will do as a base.
ARG BASE=python:3.13-slim

FROM ${BASE} AS build
# Where pip looks, if not in the usual place. None of it reaches the final image.
ARG PIP_INDEX_URL
ARG PIP_EXTRA_INDEX_URL
ARG PIP_TRUSTED_HOST
ARG PIP_PROXY
ENV PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 PIP_CERT=/source/pip-ca.crt
WORKDIR /source
# The dependencies come first, so that a change of code does not fetch them again.
COPY pyproject.toml pip-ca.cr[t] ./
RUN { test -f pip-ca.crt || unset PIP_CERT; } \
    && python3 -m venv /opt/tools && python3 -m venv --without-pip /opt/bard \
    && python3 -c "import tomllib; p = tomllib.load(open('pyproject.toml', 'rb')); \
print(*p['project']['dependencies'], sep='\n', file=open('run.txt', 'w')); \
print(*p['build-system']['requires'], sep='\n', file=open('build.txt', 'w'))" \
    && /opt/tools/bin/pip install --quiet --no-compile -r build.txt \
    && /opt/tools/bin/pip --python /opt/bard/bin/python install --quiet -r run.txt

FROM build AS wheel
COPY README.md ./
COPY bard bard
RUN /opt/tools/bin/hatchling build --target wheel \
    && /opt/tools/bin/pip install --quiet --no-index --no-deps --target /app dist/*.whl \
    && sed -i '1s|.*|#!/opt/bard/bin/python|' /app/bin/bard

FROM ${BASE}
# A new volume takes its owner and mode from the folder that it is mounted on.
RUN useradd --uid 7401 --home-dir /data --no-create-home bard 2>/dev/null \
    && install -d -o bard -g bard -m 700 /data /vault $(seq -f /homes/node%g 30)
COPY --from=build /opt/bard /opt/bard
COPY --from=wheel /app /app
ENV PATH=/app/bin:/opt/bard/bin:$PATH PYTHONPATH=/app BARD_HOME=/data/home LANG=C.UTF-8
USER 7401:7401
WORKDIR /data
EXPOSE 7401 7501
HEALTHCHECK --interval=5s --timeout=10s --start-period=60s CMD ["python", "-IS", "-c", \
    "import socket; s = socket.create_connection(('127.0.0.1', 7501)); \
s.sendall(b'GET /healthz HTTP/1.0\\r\\n\\r\\n'); assert b' 200 ' in s.recv(99)"]
CMD ["bard", "node", "run"]
