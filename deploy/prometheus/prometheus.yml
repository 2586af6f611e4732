global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alerts and the dashboard look for this job name.
  - job_name: allocator
    # With http.token set:
    # authorization: { credentials_file: /etc/prometheus/allocator-token }
    static_configs:
      - targets: ["allocator:8464"]
