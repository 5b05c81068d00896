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
  - interval: 1m
    input_series:
      - { series: 'nmdb_site_link_up{instance="a", link="in east"}', values: 1x10 }
      - { series: 'nmdb_site_link_up{instance="a", link="out west"}', values: 0x10 }
      - { series: 'nmdb_site_link_lag_seconds{instance="a", link="in east"}', values: 61x10 }
      - { series: 'nmdb_site_link_lag_seconds{instance="a", link="out west"}', values: 600x10 }
      - { series: 'nmdb_site_problem{instance="a"}', values: 1x10 }
      - { series: 'nmdb_transactions_in_doubt{instance="a"}', values: 0 1 0 2x7 }
    alert_rule_test:
      - { eval_time: 3m, alertname: NmdbTransactionsInDoubt, exp_alerts: [] }
      - eval_time: 4m
        alertname: NmdbTransactionsInDoubt
        exp_alerts:
          - exp_labels: { severity: critical, instance: a }
            exp_annotations: { summary: "Transactions in doubt keep keys locked on a; see nmdb-cli cluster status" }
      - eval_time: 6m
        alertname: NmdbSiteLags
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, link: in east }
            exp_annotations: { summary: "The link in east of a is over a minute behind" }
      - eval_time: 6m
        alertname: NmdbSiteProblem
        exp_alerts:
          - exp_labels: { severity: warning, instance: a }
            exp_annotations: { summary: "The site of a has a problem; nmdb-cli status names it" }
