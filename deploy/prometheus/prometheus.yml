global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - rules.yml

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]

scrape_configs:
  # The rules expect these job names.
  - job_name: fleetfuse
    dns_sd_configs:
      - { names: [worker], type: A, port: 9464 }
  - job_name: fleetfuse-ingest
    dns_sd_configs:
      - { names: [ingest], type: A, port: 9465 }
