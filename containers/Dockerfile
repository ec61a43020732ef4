# Build from the project's root: docker build -f containers/Dockerfile -t tractlapse .
ARG BASE=python:3.11-slim-bookworm
FROM ${BASE}

COPY pyproject.toml README.md LICENSE /opt/source/
COPY cli /opt/source/cli
COPY workflows /opt/source/workflows
COPY interfaces /opt/source/interfaces
COPY tractlapse /opt/source/tractlapse
COPY containers /opt/source/containers
RUN sh /opt/source/containers/install.sh

ENV PATH="/opt/tractlapse/bin:${PATH}" PYTHONNOUSERSITE=1 TRACTLAPSE_IMAGE_CACHE=/opt/tractlapse/cache
ENTRYPOINT ["/opt/tractlapse/bin/tractlapse"]
