# For `promtool test rules`. Each alert is quiet for 30 healthy minutes, and fires in the trouble after them.
rule_files: [alerts.yml]

tests:
  - interval: 1m
    input_series:
      - {series: 'layby_bucket_up{instance="single"}', values: 0x60}
      - {series: 'layby_bucket_up{instance="replica"}', values: 1x29 0x30}
      - {series: 'layby_bucket_requests_total{instance="replica",kind="get"}', values: 0+1x60}
      - {series: 'up{job="layby"}', values: 1x30 0x60}
      - {series: 'layby_storage_errors_total', values: 0x30 1+1x60}
      - {series: 'layby_requests_total{status="200"}', values: 0+100x90}
      - {series: 'layby_requests_total{status="502"}', values: 0+1x30 50+20x60}
      - {series: 'layby_upstream_up', values: 1x30 0x60}
      - {series: 'layby_upstream_requests_total', values: 0+1x90}
      - {series: 'layby_upstream_quota_remaining', values: 50x30 9x60}
      - {series: 'layby_upstream_quota_limit', values: 100x90}
      - {series: 'layby_cache_evicted_bytes_total', values: 0+1x30 100+100x60}
      - {series: 'layby_cache_limit_bytes', values: 1000x90}
      - {series: 'layby_held_tags{state="unsettled"}', values: 0x30 1x60}
      - {series: 'layby_held_tags{state="waiting"}', values: 1x90}
    alert_rule_test:
      - {alertname: LaybyDown, eval_time: 29m, exp_alerts: []}
      - alertname: LaybyDown
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: critical, job: layby}
            exp_annotations: {summary: layby does not answer Prometheus.}
      - {alertname: LaybyStorageErrors, eval_time: 29m, exp_alerts: []}
      - alertname: LaybyStorageErrors
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: layby's disk is failing or full. See its log.}
      - {alertname: LaybyBucketDown, eval_time: 29m, exp_alerts: []}
      - alertname: LaybyBucketDown
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: critical, instance: replica}
            exp_annotations: {summary: 'The bucket does not answer, so pushes are refused.'}
      - {alertname: LaybyServerErrors, eval_time: 29m, exp_alerts: []}
      - alertname: LaybyServerErrors
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: Over 5% of requests fail.}
      - {alertname: LaybyUpstreamDown, eval_time: 29m, exp_alerts: []}
      - alertname: LaybyUpstreamDown
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: Only cached content of this upstream is served.}
      - {alertname: LaybyQuotaLow, eval_time: 29m, exp_alerts: []}
      - alertname: LaybyQuotaLow
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: Under 10% of the pull quota is left.}
      - {alertname: LaybyCacheTooSmall, eval_time: 29m, exp_alerts: []}
      - alertname: LaybyCacheTooSmall
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: info}
            exp_annotations: {summary: The whole cache turns over within an hour.}
      - {alertname: LaybyTagNeverSettles, eval_time: 29m, exp_alerts: []}
      - alertname: LaybyTagNeverSettles
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: info, state: unsettled}
            exp_annotations: {summary: A tag moves more often than its min_age and stays at an old image.}
