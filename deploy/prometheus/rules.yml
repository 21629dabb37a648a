# Severities: `page` wakes someone, `ticket` waits for working hours, `info` notifies nobody.
groups:
  - name: fleetfuse-vehicles
    rules:
      - alert: VehicleDiverged
        expr: max by (vehicle_id) (fleetfuse_vehicle_alert{kind="filter_diverged"})
        labels: { severity: ticket }
        annotations:
          summary: "The filter of {{ $labels.vehicle_id }} diverged; its track follows GNSS alone."
          runbook: docs/runbook.md#vehiclediverged
      - alert: VehicleFault
        expr: >
          max by (vehicle_id, kind) (fleetfuse_vehicle_alert{
            kind=~".*_fault|mounting_changed|gnss_inconsistent|not_aligning"})
        labels: { severity: ticket }
        annotations:
          summary: "{{ $labels.vehicle_id }} has {{ $labels.kind }}."
          runbook: docs/runbook.md#vehiclefault
      - alert: VehicleOutOfSight
        expr: >
          max by (vehicle_id, kind) (fleetfuse_vehicle_alert{
            kind=~"position_uncertain|vehicle_silent"})
        labels: { severity: info }
        annotations:
          summary: "{{ $labels.vehicle_id }} has {{ $labels.kind }}."
          runbook: docs/runbook.md#vehicleoutofsight
      - alert: FleetDiverging
        expr: >
          sum(fleetfuse_vehicles_in_alert{kind="filter_diverged"}) >= 5
          and sum(fleetfuse_vehicles_in_alert{kind="filter_diverged"})
            > 0.02 * sum(fleetfuse_vehicles{status!="silent"})
        for: 2m
        labels: { severity: page }
        annotations:
          summary: "{{ $value }} filters have diverged at once."
          runbook: docs/runbook.md#fleetdiverging

  - name: fleetfuse-pipeline
    rules:
      - alert: WorkerDown
        expr: up{job="fleetfuse"} == 0
        for: 1m
        labels: { severity: ticket }
        annotations:
          summary: "The worker {{ $labels.instance }} does not answer."
          runbook: docs/runbook.md#workerdown
      - alert: NoWorker
        expr: absent(fleetfuse_partitions > 0)
        for: 2m
        labels: { severity: page }
        annotations:
          summary: "No worker owns a partition."
          runbook: docs/runbook.md#noworker
      - alert: KafkaUnreachable
        # Long enough for a cluster to elect new leaders, which takes about 10 s.
        expr: fleetfuse_kafka_silent_seconds > 30
        for: 15s
        labels: { severity: page }
        annotations:
          summary: "The worker {{ $labels.instance }} is cut off from Kafka."
          runbook: docs/runbook.md#kafkaunreachable
      - alert: PublishFailing
        expr: fleetfuse_publish_failing > 0
        for: 1m
        labels: { severity: page }
        annotations:
          summary: "The worker {{ $labels.instance }} cannot publish {{ $labels.topic }}."
          runbook: docs/runbook.md#publishfailing
      - alert: WorkerLagging
        expr: fleetfuse_consumer_lag_seconds > 60
        for: 5m
        labels: { severity: page }
        annotations:
          summary: "The worker {{ $labels.instance }} is over a minute behind."
          runbook: docs/runbook.md#workerlagging
      - alert: CommitsStalled
        expr: fleetfuse_uncommitted_seconds > 180
        for: 1m
        labels: { severity: page }
        annotations:
          summary: "The worker {{ $labels.instance }} cannot commit to the store."
          runbook: docs/runbook.md#commitsstalled
      - alert: MessagesRefused
        expr: >
          sum by (reason) (rate(fleetfuse_refused_messages_total[5m]))
            > scalar(0.01 * sum(rate(fleetfuse_messages_total[5m])))
        for: 5m
        labels: { severity: ticket }
        annotations:
          summary: "Over 1 % of messages are refused as {{ $labels.reason }}."
          runbook: docs/runbook.md#messagesrefused
      - alert: SamplesMissTheFilter
        expr: >
          sum(rate(fleetfuse_late_samples_total[15m]) + rate(fleetfuse_misplaced_samples_total[15m]))
            > 0.01 * sum(rate(fleetfuse_samples_total[15m]))
        for: 15m
        labels: { severity: ticket }
        annotations:
          summary: "Over 1 % of samples come late or on the wrong partition."
          runbook: docs/runbook.md#samplesmissthefilter
      - alert: DataLostOrDamaged
        # Both are found as a worker starts, before its first scrape, so `increase` would miss them.
        expr: >
          (sum by (instance) (fleetfuse_lost_messages_total)
            + sum by (instance) (fleetfuse_damaged_files_total)) > 0
        labels: { severity: ticket }
        annotations:
          summary: "The worker {{ $labels.instance }} met lost messages or a damaged state file."
          runbook: docs/runbook.md#datalostordamaged

  - name: fleetfuse-ingest
    rules:
      - alert: IngestDown
        expr: up{job="fleetfuse-ingest"} == 0
        for: 1m
        labels: { severity: ticket }
        annotations:
          summary: "Ingest at {{ $labels.instance }} does not answer."
          runbook: docs/runbook.md#ingestdown
      - alert: NoIngestReady
        expr: >
          max(fleetfuse_ingest_ready) == 0
          or (count(max_over_time(fleetfuse_ingest_ready[1h])) unless count(fleetfuse_ingest_ready))
        for: 2m
        labels: { severity: page }
        annotations:
          summary: "No ingest takes vehicles' messages."
          runbook: docs/runbook.md#noingestready
      - alert: IngestPuttingOff
        expr: >
          sum by (reason) (rate(fleetfuse_ingest_refused_total{reason=~"unavailable|busy|internal"}[5m]))
            > scalar(0.01 * sum(rate(fleetfuse_ingest_accepted_total[5m])))
        for: 10m
        labels: { severity: page }
        annotations:
          summary: "Ingest cannot take over 1 % of messages: {{ $labels.reason }}."
          runbook: docs/runbook.md#ingestputtingoff
      - alert: IngestRefusing
        expr: >
          sum by (reason) (rate(fleetfuse_ingest_refused_total{
            reason!~"unavailable|busy|internal|too_fast|no_route|no_token"}[5m]))
            > scalar(0.01 * sum(rate(fleetfuse_ingest_accepted_total[5m]))) > 0.02
        for: 15m
        labels: { severity: ticket }
        annotations:
          summary: "Ingest refuses over 1 % of messages as {{ $labels.reason }}."
          runbook: docs/runbook.md#ingestrefusing
      - alert: MqttDown
        expr: fleetfuse_ingest_mqtt_down > 0
        for: 2m
        labels: { severity: page }
        annotations:
          summary: "Ingest at {{ $labels.instance }} is cut off from the MQTT broker."
          runbook: docs/runbook.md#mqttdown
