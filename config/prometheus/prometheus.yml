# As docker-compose.yml uses it. For one gateway on loopback, target 127.0.0.1:9079 and drop `authorization`.
global:
  scrape_interval: 5s
  evaluation_interval: 15s
rule_files: [alerts.yml, users.yml]
scrape_configs:
  - job_name: fairgate
    authorization:
      credentials_file: /run/secrets/operator_token
    static_configs:
      - targets: ["gateway-1:9079", "gateway-2:9079"]
