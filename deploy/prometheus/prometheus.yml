global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: taskmix
    # Compose answers a service's name with the address of each replica.
    dns_sd_configs:
      - names: [worker, trainer, api]
        type: A
        port: 9108
        refresh_interval: 10s
