apiVersion: 1
providers:
  - {name: Fairgate, type: file, options: {path: /var/lib/grafana/dashboards}}
