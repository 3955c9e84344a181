ARG PYTHON_IMAGE=python:3.11-slim-bookworm

FROM ${PYTHON_IMAGE} AS build
WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY taskmix taskmix
COPY state state
COPY stream stream
# The package is this folder, which has no version to pin.
# hadolint ignore=DL3013
RUN python -m venv --without-pip /opt/taskmix \
    && pip --python /opt/taskmix/bin/python install --no-cache-dir '.[registry]' \
    && pip --python /opt/taskmix/bin/python uninstall --yes setuptools

FROM ${PYTHON_IMAGE}
# LightGBM needs OpenMP's library, whose version is the base image's to choose.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libgomp1 \
    && rm -rf /var/lib/apt/lists/* \
    && pip uninstall --yes pip setuptools wheel \
    && useradd --uid 10001 --user-group --no-create-home --home-dir /tmp taskmix \
    && install -d -o taskmix -g taskmix /var/lib/taskmix
COPY --from=build /opt/taskmix /opt/taskmix
# A container's own loopback is out of reach of Prometheus and of probes.
# The root may be read-only, so compiled kernels are kept with the state.
ENV PATH=/opt/taskmix/bin:$PATH \
    NUMBA_CACHE_DIR=/var/lib/taskmix/numba \
    TASKMIX_METRICS_HOST=0.0.0.0 \
    TASKMIX_METRICS_PORT=9108 \
    TASKMIX_STATE_DIR=/var/lib/taskmix
USER 10001:10001
WORKDIR /var/lib/taskmix
EXPOSE 9108
HEALTHCHECK --interval=15s --timeout=5s --start-period=30s CMD ["python", "-c", \
    "import http.client as h, os; c = h.HTTPConnection('127.0.0.1', int(os.environ['TASKMIX_METRICS_PORT'])); c.request('GET', '/healthz'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["taskmix"]
CMD ["serve"]
