# `promtool test rules rules.test.yml`: each rule, quiet and then firing.
rule_files: [rules.yml]
evaluation_interval: 1m

tests:
  - interval: 1m
    input_series:
      - series: 'fleetfuse_vehicle_alert{vehicle_id="van-7",kind="filter_diverged"}'
        values: _x5 1x5
      - series: 'fleetfuse_vehicle_alert{vehicle_id="van-8",kind="position_uncertain"}'
        values: 1x10
    alert_rule_test:
      - { alertname: VehicleDiverged, eval_time: 3m, exp_alerts: [] }
      - alertname: VehicleDiverged
        eval_time: 6m
        exp_alerts:
          - exp_labels: { vehicle_id: van-7, severity: ticket }
            exp_annotations:
              summary: "The filter of van-7 diverged; its track follows GNSS alone."
              runbook: docs/runbook.md#vehiclediverged

  - interval: 1m
    input_series:
      - series: 'fleetfuse_vehicle_alert{vehicle_id="van-7",kind="imu_fault"}'
        values: _x5 1x5
      - series: 'fleetfuse_vehicle_alert{vehicle_id="van-8",kind="vehicle_silent"}'
        values: 1x10
    alert_rule_test:
      - { alertname: VehicleFault, eval_time: 3m, exp_alerts: [] }
      - alertname: VehicleFault
        eval_time: 6m
        exp_alerts:
          - exp_labels: { vehicle_id: van-7, kind: imu_fault, severity: ticket }
            exp_annotations:
              summary: "van-7 has imu_fault."
              runbook: docs/runbook.md#vehiclefault

  - interval: 1m
    input_series:
      - series: 'fleetfuse_vehicle_alert{vehicle_id="van-7",kind="position_uncertain"}'
        values: _x5 1x5
      - series: 'fleetfuse_vehicle_alert{vehicle_id="van-8",kind="imu_fault"}'
        values: 1x10
    alert_rule_test:
      - { alertname: VehicleOutOfSight, eval_time: 3m, exp_alerts: [] }
      - alertname: VehicleOutOfSight
        eval_time: 6m
        exp_alerts:
          - exp_labels: { vehicle_id: van-7, kind: position_uncertain, severity: info }
            exp_annotations:
              summary: "van-7 has position_uncertain."
              runbook: docs/runbook.md#vehicleoutofsight

  - interval: 1m
    input_series:
      - series: 'fleetfuse_vehicles_in_alert{kind="filter_diverged"}'
        values: 10x4 30x5
      - series: 'fleetfuse_vehicles{status="fused"}'
        values: 1000x10
      - series: 'fleetfuse_vehicles{status="silent"}'
        values: 9000x10
    alert_rule_test:
      - { alertname: FleetDiverging, eval_time: 4m, exp_alerts: [] }
      - alertname: FleetDiverging
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations:
              summary: "30 filters have diverged at once."
              runbook: docs/runbook.md#fleetdiverging

  - interval: 1m
    input_series:
      - series: 'up{job="fleetfuse",instance="w1"}'
        values: 1 0 1 1 0x5
    alert_rule_test:
      - { alertname: WorkerDown, eval_time: 1m, exp_alerts: [] }
      - alertname: WorkerDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: { job: fleetfuse, instance: w1, severity: ticket }
            exp_annotations:
              summary: "The worker w1 does not answer."
              runbook: docs/runbook.md#workerdown

  - interval: 1m
    input_series:
      - series: 'fleetfuse_partitions{job="fleetfuse",instance="w1"}'
        values: 8 0 8 8 0x5
    alert_rule_test:
      - { alertname: NoWorker, eval_time: 3m, exp_alerts: [] }
      - alertname: NoWorker
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations:
              summary: "No worker owns a partition."
              runbook: docs/runbook.md#noworker

  - interval: 15s
    input_series:
      - series: 'fleetfuse_kafka_silent_seconds{job="fleetfuse",instance="w1"}'
        values: 0 0 5 20 35 0 0+15x12
    alert_rule_test:
      - { alertname: KafkaUnreachable, eval_time: 2m, exp_alerts: [] }
      - alertname: KafkaUnreachable
        eval_time: 4m
        exp_alerts:
          - exp_labels: { job: fleetfuse, instance: w1, severity: page }
            exp_annotations:
              summary: "The worker w1 is cut off from Kafka."
              runbook: docs/runbook.md#kafkaunreachable

  - interval: 1m
    input_series:
      - series: 'fleetfuse_publish_failing{instance="w1",topic="alerts"}'
        values: 0 1 0 1x5
    alert_rule_test:
      - { alertname: PublishFailing, eval_time: 2m, exp_alerts: [] }
      - alertname: PublishFailing
        eval_time: 5m
        exp_alerts:
          - exp_labels: { instance: w1, topic: alerts, severity: page }
            exp_annotations:
              summary: "The worker w1 cannot publish alerts."
              runbook: docs/runbook.md#publishfailing

  - interval: 1m
    input_series:
      - series: 'fleetfuse_consumer_lag_seconds{job="fleetfuse",instance="w1"}'
        values: 90x3 1 90x10
    alert_rule_test:
      - { alertname: WorkerLagging, eval_time: 6m, exp_alerts: [] }
      - alertname: WorkerLagging
        eval_time: 11m
        exp_alerts:
          - exp_labels: { job: fleetfuse, instance: w1, severity: page }
            exp_annotations:
              summary: "The worker w1 is over a minute behind."
              runbook: docs/runbook.md#workerlagging

  - interval: 1m
    input_series:
      - series: 'fleetfuse_uncommitted_seconds{job="fleetfuse",instance="w1"}'
        values: 15x4 60+60x10
    alert_rule_test:
      - { alertname: CommitsStalled, eval_time: 5m, exp_alerts: [] }
      - alertname: CommitsStalled
        eval_time: 10m
        exp_alerts:
          - exp_labels: { job: fleetfuse, instance: w1, severity: page }
            exp_annotations:
              summary: "The worker w1 cannot commit to the store."
              runbook: docs/runbook.md#commitsstalled

  - interval: 1m
    input_series:
      - series: 'fleetfuse_messages_total'
        values: 0+1000x30
      - series: 'fleetfuse_refused_messages_total{reason="malformed"}'
        values: 0+5x14 100+50x15
    alert_rule_test:
      - { alertname: MessagesRefused, eval_time: 14m, exp_alerts: [] }
      - alertname: MessagesRefused
        eval_time: 28m
        exp_alerts:
          - exp_labels: { reason: malformed, severity: ticket }
            exp_annotations:
              summary: "Over 1 % of messages are refused as malformed."
              runbook: docs/runbook.md#messagesrefused

  - interval: 1m
    input_series:
      - series: 'fleetfuse_samples_total'
        values: 0+1000x70
      - series: 'fleetfuse_late_samples_total'
        values: 0+5x29 200+50x40
      - series: 'fleetfuse_misplaced_samples_total'
        values: 0x70
    alert_rule_test:
      - { alertname: SamplesMissTheFilter, eval_time: 29m, exp_alerts: [] }
      - alertname: SamplesMissTheFilter
        eval_time: 65m
        exp_alerts:
          - exp_labels: { severity: ticket }
            exp_annotations:
              summary: "Over 1 % of samples come late or on the wrong partition."
              runbook: docs/runbook.md#samplesmissthefilter

  - interval: 1m
    input_series:
      - series: 'fleetfuse_lost_messages_total{job="fleetfuse",instance="w1"}'
        values: 0x4 7x5
      - series: 'fleetfuse_damaged_files_total{job="fleetfuse",instance="w1"}'
        values: 0x10
    alert_rule_test:
      - { alertname: DataLostOrDamaged, eval_time: 3m, exp_alerts: [] }
      - alertname: DataLostOrDamaged
        eval_time: 6m
        exp_alerts:
          - exp_labels: { instance: w1, severity: ticket }
            exp_annotations:
              summary: "The worker w1 met lost messages or a damaged state file."
              runbook: docs/runbook.md#datalostordamaged

  - interval: 1m
    input_series:
      - series: 'up{job="fleetfuse-ingest",instance="i1"}'
        values: 1x4 0x5
      - series: 'fleetfuse_ingest_mqtt_down{job="fleetfuse-ingest",instance="i1"}'
        values: 0 1 0x3 1x5
    alert_rule_test:
      - { alertname: IngestDown, eval_time: 4m, exp_alerts: [] }
      - alertname: IngestDown
        eval_time: 7m
        exp_alerts:
          - exp_labels: { instance: i1, job: fleetfuse-ingest, severity: ticket }
            exp_annotations:
              summary: "Ingest at i1 does not answer."
              runbook: docs/runbook.md#ingestdown
      - { alertname: MqttDown, eval_time: 2m, exp_alerts: [] }
      - alertname: MqttDown
        eval_time: 9m
        exp_alerts:
          - exp_labels: { instance: i1, job: fleetfuse-ingest, severity: page }
            exp_annotations:
              summary: "Ingest at i1 is cut off from the MQTT broker."
              runbook: docs/runbook.md#mqttdown
      - { alertname: NoIngestReady, eval_time: 9m, exp_alerts: [] }

  - interval: 1m
    input_series:
      - series: 'fleetfuse_ingest_ready{instance="i1"}'
        values: 0x19 stale
      - series: 'fleetfuse_ingest_ready{instance="i2"}'
        values: 1x4 0x4 1x9 stale
    alert_rule_test:
      - { alertname: NoIngestReady, eval_time: 4m, exp_alerts: [] }
      - { alertname: NoIngestReady, eval_time: 15m, exp_alerts: [] }
      - alertname: NoIngestReady
        eval_time: 8m
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations:
              summary: "No ingest takes vehicles' messages."
              runbook: docs/runbook.md#noingestready
      - alertname: NoIngestReady
        eval_time: 25m
        exp_alerts:
          - exp_labels: { severity: page }
            exp_annotations:
              summary: "No ingest takes vehicles' messages."
              runbook: docs/runbook.md#noingestready

  - interval: 1m
    input_series:
      - series: 'fleetfuse_ingest_accepted_total'
        values: 0+1000x60
      - series: 'fleetfuse_ingest_refused_total{reason="unavailable"}'
        values: 0+5x29 200+50x30
      - series: 'fleetfuse_ingest_refused_total{reason="bad_token"}'
        values: 0+5x29 200+50x30
      - series: 'fleetfuse_ingest_refused_total{reason="no_route"}'
        values: 0+500x60
    alert_rule_test:
      - { alertname: IngestPuttingOff, eval_time: 29m, exp_alerts: [] }
      - alertname: IngestPuttingOff
        eval_time: 55m
        exp_alerts:
          - exp_labels: { reason: unavailable, severity: page }
            exp_annotations:
              summary: "Ingest cannot take over 1 % of messages: unavailable."
              runbook: docs/runbook.md#ingestputtingoff
      - { alertname: IngestRefusing, eval_time: 29m, exp_alerts: [] }
      - alertname: IngestRefusing
        eval_time: 55m
        exp_alerts:
          - exp_labels: { reason: bad_token, severity: ticket }
            exp_annotations:
              summary: "Ingest refuses over 1 % of messages as bad_token."
              runbook: docs/runbook.md#ingestrefusing
