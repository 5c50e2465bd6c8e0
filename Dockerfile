ARG BASE=debian:bookworm-slim

# The broker and the sample sensors of the compose cluster.
FROM ${BASE} AS broker
RUN apt-get update \
    && apt-get install -y --no-install-recommends mosquitto mosquitto-clients \
    && apt-get clean && rm -rf /var/lib/apt/lists/*
COPY deploy/docker/mosquitto.conf /etc/mosquitto/mosquitto.conf
COPY deploy/docker/sample-sensors /usr/local/bin/
USER mosquitto
HEALTHCHECK --interval=5s CMD ["bash", "-c", "</dev/tcp/127.0.0.1/1883"]
CMD ["mosquitto", "-c", "/etc/mosquitto/mosquitto.conf"]

FROM ${BASE} AS python
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates python3 \
    && apt-get clean && rm -rf /var/lib/apt/lists/*

FROM python AS build
RUN apt-get update && apt-get install -y --no-install-recommends gcc python3-dev python3-pip python3-venv
RUN python3 -m venv --without-pip /opt/anyk
# The dependencies come first, so that a change to the code does not fetch them again.
COPY pyproject.toml /source/
RUN python3 -c 'import tomllib; p = tomllib.load(open("/source/pyproject.toml", "rb"))["project"]; print(*p["dependencies"], *p["optional-dependencies"]["dashboard"], sep="\n")' > /requirements.txt \
    && pip --python /opt/anyk/bin/python install --no-cache-dir -r /requirements.txt \
    && find /opt/anyk -name tests -type d -prune -exec rm -r {} +
COPY . /source
RUN pip --python /opt/anyk/bin/python install --no-cache-dir --no-deps /source \
    && /opt/anyk/bin/python -c 'import anyk.cli.commands.collect, anyk.cli.commands.node, anyk.collector.daemon.main, anyk.collector.dashboard.server, anyk.node.ingest'

FROM python AS anyk
RUN useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin anyk \
    && install -d -o anyk -g anyk -m 700 /data
COPY --from=build /opt/anyk /opt/anyk
COPY deploy/docker/is-healthy /usr/local/bin/
ENV PATH=/opt/anyk/bin:$PATH
USER anyk
HEALTHCHECK --interval=5s --timeout=8s --start-period=120s CMD ["is-healthy"]
CMD ["anyk", "node", "/config/node.toml"]
