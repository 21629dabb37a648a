# Point the two webhooks at your pager and your ticket queue.
route:
  receiver: tickets
  group_by: [alertname, kind]
  group_wait: 5s
  group_interval: 1m
  repeat_interval: 12h
  routes:
    - matchers: [severity="page"]
      receiver: pager
      repeat_interval: 1h
    - matchers: [severity="info"]
      receiver: nobody

inhibit_rules:
  # One page for a fleet-wide cause, not a ticket for each vehicle as well.
  - source_matchers: [alertname="FleetDiverging"]
    target_matchers: [alertname="VehicleDiverged"]
  # The cause says more than its symptom.
  - source_matchers: [alertname="VehicleFault", kind=~"imu_fault|mounting_changed"]
    target_matchers: [alertname="VehicleDiverged"]
    equal: [vehicle_id]
  - source_matchers: [alertname=~"CommitsStalled|KafkaUnreachable"]
    target_matchers: [alertname="WorkerLagging"]
    equal: [instance]
  - source_matchers: [alertname="NoIngestReady"]
    target_matchers: [alertname="IngestPuttingOff"]

receivers:
  - name: pager
    webhook_configs:
      - url: http://127.0.0.1:9099/pager
  - name: tickets
    webhook_configs:
      - url: http://127.0.0.1:9099/tickets
  - name: nobody
