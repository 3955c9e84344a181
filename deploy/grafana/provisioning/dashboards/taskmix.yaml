apiVersion: 1
providers:
  - name: taskmix
    type: file
    options: {path: /etc/grafana/dashboards}
