# For `promtool test rules`.
rule_files: [../../packaging/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'nmdb_journal_failing{job="nmdb", instance="a"}', values: 0 0 1x8 }
      - { series: 'nmdb_unhealthy{job="nmdb", instance="a"}', values: 0 0 1x8 }
      - { series: 'nmdb_info{job="nmdb", instance="a", role="primary"}', values: 1x10 }
      - { series: 'nmdb_info{job="nmdb", instance="b", role="mirror"}', values: 1x10 }
      - { series: 'nmdb_peers{job="nmdb", instance="a"}', values: 2x10 }
      - { series: 'nmdb_peers{job="nmdb", instance="b"}', values: 2x10 }
      - { series: 'nmdb_mirrors_in_sync{job="nmdb", instance="a"}', values: 1x10 }
      - { series: 'nmdb_mirrors_in_sync{job="nmdb", instance="b"}', values: 0x10 }
    alert_rule_test:
      - { eval_time: 1m, alertname: NmdbRefusesWrites, exp_alerts: [] }
      - { eval_time: 8m, alertname: NmdbUnhealthy, exp_alerts: [] }
      - eval_time: 3m
        alertname: NmdbRefusesWrites
        exp_alerts:
          - exp_labels: { severity: critical, job: nmdb, instance: a }
            exp_annotations: { summary: "The disk of a is full or failing; /healthz names the cause" }
      - eval_time: 8m
        alertname: NmdbMirrorMissing
        exp_alerts:
          - exp_labels: { severity: warning, job: nmdb, instance: a }
            exp_annotations: { summary: "A mirror of a is not in sync; start it, or use nmdb-cli forget" }
