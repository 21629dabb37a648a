apiVersion: 1
providers:
  - name: fleetfuse
    folder: fleetfuse
    type: file
    options:
      path: /var/lib/grafana/dashboards
