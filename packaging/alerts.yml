# Prometheus alert rules for nmdb. They expect the scrape job to be named nmdb.
groups:
  - name: nmdb
    rules:
      - alert: NmdbDown
        expr: up{job="nmdb"} == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} does not answer; see journalctl -u nmdb" }
      - alert: NmdbRefusesWrites
        expr: nmdb_journal_failing == 1
        labels: { severity: critical }
        annotations: { summary: "The disk of {{ $labels.instance }} is full or failing; /healthz names the cause" }
      - alert: NmdbStoreDamaged
        expr: nmdb_store_damaged == 1
        labels: { severity: critical }
        annotations: { summary: "The store of {{ $labels.instance }} is damaged; nmdb-cli status says how" }
      - alert: NmdbUnconfirmedWrites
        expr: increase(nmdb_replies_unconfirmed_total[5m]) > 0
        labels: { severity: critical }
        annotations: { summary: "Writes to {{ $labels.instance }} time out on its disk or its mirrors" }
      - alert: NmdbUnhealthy
        expr: nmdb_unhealthy == 1 unless nmdb_journal_failing == 1
        for: 2m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} cannot serve, or does not follow its primary; /healthz names the cause" }
      - alert: NmdbMirrorMissing
        expr: nmdb_mirrors_in_sync < nmdb_peers and on (job, instance) nmdb_info{role="primary"}
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "A mirror of {{ $labels.instance }} is not in sync; start it, or use nmdb-cli forget" }
      - alert: NmdbMirrorLags
        expr: nmdb_mirror_lag > 100000
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.mirror }} is far behind {{ $labels.instance }}" }
      - alert: NmdbSlowDisk
        expr: histogram_quantile(0.99, rate(nmdb_sync_duration_seconds_bucket[5m])) > 0.5
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "Syncs on {{ $labels.instance }} take over half a second" }
      - alert: NmdbSlowLoop
        expr: histogram_quantile(0.99, rate(nmdb_turn_duration_seconds_bucket[5m])) > 0.05
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "Requests to {{ $labels.instance }} wait behind slow ones; see nmdb-cli top" }
      - alert: NmdbDropsDatagrams
        expr: rate(nmdb_datagram_drops_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} gets more datagrams than it can read" }
      - alert: NmdbRefusesConnections
        expr: rate(nmdb_connections_refused_total[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} turns clients away; see max-connections and allow" }
      - alert: NmdbPostgresFails
        expr: nmdb_bucket_postgres_failing == 1
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "PostgreSQL fails the bucket {{ $labels.bucket }} on {{ $labels.instance }}" }
      - alert: NmdbSiteLinkDown
        expr: nmdb_site_link_up == 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "The link {{ $labels.link }} of {{ $labels.instance }} is down; nmdb-cli status names the cause" }
      - alert: NmdbSiteLags
        expr: nmdb_site_link_lag_seconds > 60 and nmdb_site_link_up == 1
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "The link {{ $labels.link }} of {{ $labels.instance }} is over a minute behind" }
      - alert: NmdbSiteProblem
        expr: nmdb_site_problem == 1
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "The site of {{ $labels.instance }} has a problem; nmdb-cli status names it" }
      - alert: NmdbTransactionsInDoubt
        expr: nmdb_transactions_in_doubt > 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "Transactions in doubt keep keys locked on {{ $labels.instance }}; see nmdb-cli cluster status" }
      - alert: NmdbConfigNotInForce
        expr: nmdb_reload_failed == 1 or nmdb_restart_needed > 0
        for: 1h
        labels: { severity: info }
        annotations: { summary: "{{ $labels.instance }} does not run as its config file says; see nmdb-cli status" }
