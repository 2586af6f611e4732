apiVersion: 1
providers:
  - name: allocator
    type: file
    options:
      path: /var/lib/grafana/dashboards
