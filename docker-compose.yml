# Written by `anyk deploy compose`. See docs/compose.md.
x-confined: &confined
  read_only: true
  cap_drop: [ALL]
  security_opt: ['no-new-privileges:true']
  dns: 127.0.0.1
  restart: unless-stopped
  logging:
    driver: json-file
    options: {max-size: 1m, max-file: '2'}
x-daemon: &daemon
  image: anyk:${ANYK_TAG:-local}
  pull_policy: never
  <<: *confined
  depends_on:
    keys: {condition: service_completed_successfully}
    broker: {condition: service_healthy}
services:
  keys:
    image: anyk:${ANYK_TAG:-local}
    pull_policy: never
    build:
      context: .
      target: anyk
      args: {BASE: '${ANYK_BASE_IMAGE:-debian:bookworm-slim}'}
    command: [anyk, deploy, keys, /mesh, /volumes]
    user: root
    network_mode: none
    healthcheck: {disable: true}
    volumes: ['mesh:/mesh', 'node-1-config:/volumes/node-1', 'node-2-config:/volumes/node-2',
      'node-3-config:/volumes/node-3', 'node-4-config:/volumes/node-4', 'node-5-config:/volumes/node-5',
      'node-6-config:/volumes/node-6', 'node-7-config:/volumes/node-7', 'node-8-config:/volumes/node-8',
      'node-9-config:/volumes/node-9', 'node-10-config:/volumes/node-10', 'node-11-config:/volumes/node-11',
      'node-12-config:/volumes/node-12', 'collector-config:/volumes/collector']
  broker:
    image: anyk-broker:${ANYK_TAG:-local}
    pull_policy: never
    build:
      context: .
      target: broker
      args: {BASE: '${ANYK_BASE_IMAGE:-debian:bookworm-slim}'}
    <<: *confined
    ports: ['127.0.0.1:${ANYK_MQTT_PORT:-1883}:1883']
    volumes: ['broker-data:/var/lib/mosquitto']
  node-1:
    <<: *daemon
    volumes: ['node-1-config:/config:ro', 'node-1-data:/data']
  node-2:
    <<: *daemon
    volumes: ['node-2-config:/config:ro', 'node-2-data:/data']
  node-3:
    <<: *daemon
    volumes: ['node-3-config:/config:ro', 'node-3-data:/data']
  node-4:
    <<: *daemon
    volumes: ['node-4-config:/config:ro', 'node-4-data:/data']
  node-5:
    <<: *daemon
    volumes: ['node-5-config:/config:ro', 'node-5-data:/data']
  node-6:
    <<: *daemon
    volumes: ['node-6-config:/config:ro', 'node-6-data:/data']
  node-7:
    <<: *daemon
    volumes: ['node-7-config:/config:ro', 'node-7-data:/data']
  node-8:
    <<: *daemon
    volumes: ['node-8-config:/config:ro', 'node-8-data:/data']
  node-9:
    <<: *daemon
    volumes: ['node-9-config:/config:ro', 'node-9-data:/data']
  node-10:
    <<: *daemon
    volumes: ['node-10-config:/config:ro', 'node-10-data:/data']
  node-11:
    <<: *daemon
    volumes: ['node-11-config:/config:ro', 'node-11-data:/data']
  node-12:
    <<: *daemon
    volumes: ['node-12-config:/config:ro', 'node-12-data:/data']
  collector:
    <<: *daemon
    command: [anyk, collect, /config, --follow, --quiet, --archive, /data/archive.sqlite,
      --mqtt, 'broker:1883', --metrics, '0.0.0.0:9100', --dashboard, '0.0.0.0:8040',
      --via=1, --via=4, --via=7, --via=10]
    ports: ['127.0.0.1:${ANYK_DASHBOARD_PORT:-8040}:8040']
    volumes: ['collector-config:/config:ro', 'collector-data:/data']
  sensors:
    image: anyk-broker:${ANYK_TAG:-local}
    pull_policy: never
    <<: *confined
    command: [sample-sensors, sensors/1/temperature, sensors/2/temperature, sensors/3/temperature,
      sensors/4/temperature, sensors/5/temperature, sensors/6/temperature, sensors/7/temperature,
      sensors/8/temperature, sensors/9/temperature, sensors/10/temperature, sensors/11/temperature,
      sensors/12/temperature]
    healthcheck:
      test: [CMD, bash, -c, </dev/tcp/broker/1883]
    depends_on:
      broker: {condition: service_healthy}
volumes:
  mesh: {}
  node-1-config: {}
  node-2-config: {}
  node-3-config: {}
  node-4-config: {}
  node-5-config: {}
  node-6-config: {}
  node-7-config: {}
  node-8-config: {}
  node-9-config: {}
  node-10-config: {}
  node-11-config: {}
  node-12-config: {}
  collector-config: {}
  broker-data: {}
  node-1-data: {}
  node-2-data: {}
  node-3-data: {}
  node-4-data: {}
  node-5-data: {}
  node-6-data: {}
  node-7-data: {}
  node-8-data: {}
  node-9-data: {}
  node-10-data: {}
  node-11-data: {}
  node-12-data: {}
  collector-data: {}
