groups:
  - name: keyturn
    rules:
      - alert: KeyturnDown
        expr: up{job=~"keyturn.*"} == 0
        for: 1m
        labels: { severity: page }
        annotations: { summary: "{{ $labels.instance }} does not answer" }
      - alert: KeyturnDatabaseUnreachable
        expr: keyturn_database_staleness_seconds > 5
        for: 30s
        labels: { severity: page }
        annotations: { summary: "{{ $labels.instance }} cannot read its database and issues no tokens" }
      - alert: KeyturnGrantsFailing
        expr: sum(rate(keyturn_grants_total{result=~"server_error|temporarily_unavailable"}[5m])) / sum(rate(keyturn_grants_total[5m])) > 0.01
        for: 5m
        labels: { severity: page }
        annotations: { summary: "More than 1% of token requests fail on the server's side" }
      - alert: KeyturnFeedStale
        expr: keyturn_feed_staleness_seconds > 60
        labels: { severity: page }
        annotations: { summary: "Revocations are not reaching {{ $labels.instance }}" }
      - alert: KeyturnClockWrong
        expr: keyturn_clock_error_seconds > 0
        for: 1m
        labels: { severity: ticket }
        annotations: { summary: "The clock of {{ $labels.instance }} is wrong; run keyturn doctor" }
      - alert: KeyturnLogLinesDropped
        expr: increase(keyturn_log_lines_dropped_total[10m]) > 0
        labels: { severity: ticket }
        annotations: { summary: "Nothing reads the standard output of {{ $labels.instance }} fast enough" }
      - alert: KeyturnHashQueueLong
        expr: avg_over_time(keyturn_hash_queue_depth[5m]) > 32
        labels: { severity: ticket }
        annotations: { summary: "Sign-ins wait for CPU; add cores or servers" }
      - alert: KeyturnTokensSlow
        expr: histogram_quantile(0.99, sum by (le) (rate(keyturn_http_request_duration_seconds_bucket{route="/oauth/token"}[5m]))) > 1
        for: 10m
        labels: { severity: ticket }
        annotations: { summary: "The token endpoint's p99 is above 1 s" }
      - alert: KeyturnKeyOverdue
        expr: keyturn_key_age_seconds > keyturn_key_rotation_seconds + 7200
        labels: { severity: ticket }
        annotations: { summary: "The signing key has not rotated on schedule; run keyturn doctor" }
      - alert: KeyturnLogoutsFailing
        expr: sum by (client) (increase(keyturn_logout_deliveries_total{result=~"failed|abandoned"}[15m])) > 0
        for: 15m
        labels: { severity: ticket }
        annotations: { summary: "Logouts do not reach {{ $labels.client }}; run keyturn doctor" }
      - alert: KeyturnMailFailing
        expr: sum(increase(keyturn_mail_deliveries_total{result="failed"}[15m])) > 0
        for: 15m
        labels: { severity: ticket }
        annotations: { summary: "The mail server takes no mail, so resets and invitations wait; run keyturn doctor" }
      - alert: KeyturnGuessing
        expr: sum(rate(keyturn_grants_total{result="throttled"}[5m])) > 1
        for: 10m
        labels: { severity: ticket }
        annotations: { summary: "Many sign-ins are throttled; see keyturn audit --event sign-in" }
      - alert: KeyturnDenialsHigh
        expr: sum by (job, route) (rate(keyturn_denials_total[5m])) > 10
        for: 10m
        labels: { severity: ticket }
        annotations: { summary: "{{ $labels.route }} refuses more than 10 requests a second" }
