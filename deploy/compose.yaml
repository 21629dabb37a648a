# The whole system on one machine, with a simulated fleet. Every port is published on loopback.
#   FLEETFUSE_MAP_TOKEN=$(openssl rand -hex 16) docker compose --file deploy/compose.yaml up --build
# To let vehicles in, also set FLEETFUSE_INGEST_SECRET and put `--profile ingest` before `up`. Then:
#   docker compose --file deploy/compose.yaml exec ingest fleetfuse token van-7
name: fleetfuse

x-fleetfuse: &fleetfuse
  build: { context: .., dockerfile: deploy/Dockerfile }
  environment: &settings
    FLEETFUSE_BOOTSTRAP_SERVERS: kafka:19092
    FLEETFUSE_STORE: /store
    FLEETFUSE_METRICS_HOST: 0.0.0.0
  volumes: ["store:/store"]
  restart: unless-stopped
  depends_on:
    topics: { condition: service_completed_successfully }

services:
  kafka:
    image: apache/kafka:4.3.1
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    restart: unless-stopped
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LISTENERS: OUTSIDE://:9092,INSIDE://:19092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: OUTSIDE://127.0.0.1:9092,INSIDE://kafka:19092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: OUTSIDE:PLAINTEXT,INSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1

  topics:
    <<: *fleetfuse
    command: [topics, --set, connect_seconds=120]
    restart: "no"
    depends_on: [kafka]

  worker:
    <<: *fleetfuse
    command: [run]
    stop_grace_period: 45s
    deploy: { replicas: 2 }

  map:
    <<: *fleetfuse
    command: [map, --host, 0.0.0.0, --port, "8080"]
    ports: ["127.0.0.1:8080:8080"]
    environment:
      <<: *settings
      FLEETFUSE_MAP_TOKEN: ${FLEETFUSE_MAP_TOKEN:?set it to 16 or more random characters}
      FLEETFUSE_TILE_URL: ${FLEETFUSE_TILE_URL:-}

  ingest:
    <<: *fleetfuse
    command: [ingest, --host, 0.0.0.0, --port, "8090"]
    ports: ["127.0.0.1:8090:8090"]
    profiles: [ingest]
    hostname: ingest # which names its MQTT session
    environment:
      <<: *settings
      FLEETFUSE_INGEST_SECRET: ${FLEETFUSE_INGEST_SECRET:-}
      FLEETFUSE_MQTT_URL: ${FLEETFUSE_MQTT_URL:-}

  fleet:
    <<: *fleetfuse
    command: [simulate, --vehicles, "40", --seconds, "1800", --real-time, --fault, gyro-step]

  prometheus:
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro"]
    restart: unless-stopped

  alertmanager:
    image: prom/alertmanager:v0.28.1
    ports: ["127.0.0.1:9093:9093"]
    volumes: ["./prometheus/alertmanager.yml:/etc/alertmanager/alertmanager.yml:ro"]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana:/etc/grafana/provisioning:ro
      - ../dashboards:/var/lib/grafana/dashboards:ro
    restart: unless-stopped

volumes:
  kafka:
  store:
