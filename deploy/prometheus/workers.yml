# For a cluster, in place of prometheus.yml. Each worker has only its own pools' metrics, so each
# must be a target. A single target that names them all would reach one of them by chance.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: allocator
    # With http.token set:
    # authorization: { credentials_file: /etc/prometheus/allocator-token }
    dns_sd_configs:
      # The headless service of ../kubernetes/workers.yaml, which has an address for each worker.
      - { names: [allocator], type: A, port: 8464 }
