# Prometheus alert rules, for a scrape job named awl-milter.
groups:
  - name: awl-milter
    rules:
      - alert: AwlMilterDown
        expr: up{job="awl-milter"} == 0
        for: 5m
        annotations:
          summary: The milter does not answer, so mail passes unadjusted.
      - alert: AwlStoreFailing
        expr: awl_store_up == 0 or rate(awl_store_errors_total[5m]) > 0
        for: 10m
        annotations:
          summary: The store is failing, so mail passes unadjusted. The log names the cause.
      - alert: AwlStoreSlow
        expr: histogram_quantile(0.95, rate(awl_store_seconds_bucket[10m])) > 0.25
        for: 15m
        annotations:
          summary: One message in twenty waits over 250 ms for the store.
      - alert: AwlNoScores
        expr: >-
          sum by (instance) (rate(awl_skipped_total{reason="no-score"}[30m]))
          > 0.9 * sum by (instance) (rate(awl_messages_total[30m]))
        for: 30m
        annotations:
          summary: Nearly all mail has no score. Is the scanner down, or listed after the milter?
      - alert: AwlInternalErrors
        expr: increase(awl_internal_errors_total[1h]) > 0
        annotations:
          summary: The milter met an unexpected error. The mail passed; please report the log line.
