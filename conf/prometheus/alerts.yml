groups:
  - name: layby
    rules:
      - alert: LaybyDown
        expr: up{job="layby"} == 0
        for: 2m
        labels: {severity: critical}
        annotations: {summary: layby does not answer Prometheus.}
      - alert: LaybyStorageErrors
        expr: increase(layby_storage_errors_total[10m]) > 0
        labels: {severity: critical}
        annotations: {summary: layby's disk is failing or full. See its log.}
      - alert: LaybyBucketDown
        # Only a layby with a bucket has the second metric.
        expr: layby_bucket_up == 0 and on (job, instance) layby_bucket_requests_total
        for: 2m
        labels: {severity: critical}
        annotations: {summary: 'The bucket does not answer, so pushes are refused.'}
      - alert: LaybyServerErrors
        expr: >
          sum by (instance) (rate(layby_requests_total{status=~"5.."}[5m]))
          / sum by (instance) (rate(layby_requests_total[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations: {summary: Over 5% of requests fail.}
      - alert: LaybyUpstreamDown
        # The gauge keeps the last request's outcome, so on an idle mirror it says nothing by itself.
        expr: layby_upstream_up == 0 and increase(layby_upstream_requests_total[10m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations: {summary: Only cached content of this upstream is served.}
      - alert: LaybyQuotaLow
        expr: layby_upstream_quota_remaining / layby_upstream_quota_limit < 0.1
        labels: {severity: warning}
        annotations: {summary: Under 10% of the pull quota is left.}
      - alert: LaybyCacheTooSmall
        expr: increase(layby_cache_evicted_bytes_total[1h]) > layby_cache_limit_bytes
        labels: {severity: info}
        annotations: {summary: The whole cache turns over within an hour.}
      - alert: LaybyTagNeverSettles
        expr: layby_held_tags{state="unsettled"} > 0
        labels: {severity: info}
        annotations: {summary: A tag moves more often than its min_age and stays at an old image.}
