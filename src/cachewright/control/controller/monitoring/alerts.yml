# Prometheus alert rules for cachewright. They take the controller's job to be named "cachewright".
# docs/monitoring.md says what to do about each.
groups:
  - name: cachewright-caches
    rules:
      - alert: CachewrightCacheSilent
        expr: cachewright_cache_silent == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.cache }} isn't heard from, or its nginx doesn't answer."

      - alert: CachewrightCacheTroubled
        expr: cachewright_cache_troubled == 1 and cachewright_cache_silent == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The agent of {{ $labels.cache }} reports a problem."

      - alert: CachewrightDiskFailed
        expr: cachewright_disk_failed == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "The disk {{ $labels.disk }} of {{ $labels.cache }} has failed."

      - alert: CachewrightDiskFull
        expr: cachewright_disk_full == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The disk {{ $labels.disk }} of {{ $labels.cache }} is full."

      - alert: CachewrightMissesUnstored
        expr: sum by (job, cache, reason) (rate(cachewright_unstored_total[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.cache }} passes misses unstored ({{ $labels.reason }})."

      - alert: CachewrightViewerErrors
        expr: |
          sum by (job, cache, tenant) (rate(cachewright_responses_total{class="5xx"}[5m])) > 0.05
          > 0.02 * sum by (job, cache, tenant) (rate(cachewright_responses_total[5m]))
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over 2% of the responses for {{ $labels.tenant }} at {{ $labels.cache }} are 5xx."

      - alert: CachewrightPurgeStuck
        expr: cachewright_oldest_purge_seconds > 300
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "A purge has waited for some cache for over five minutes."

  - name: cachewright-origins
    rules:
      - alert: CachewrightOriginErrors
        expr: |
          sum by (job, tenant, origin) (rate(cachewright_origin_responses_total{class=~"5xx|none"}[5m])) > 0.05
          > 0.1 * sum by (job, tenant, origin) (rate(cachewright_origin_responses_total{class!="capped"}[5m]))
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Over a tenth of the fetches for {{ $labels.tenant }} from {{ $labels.origin }} get a 5xx or no answer."

      - alert: CachewrightOriginRefuses
        expr: |
          sum by (job, tenant, origin) (rate(cachewright_origin_responses_total{class="4xx"}[5m])) > 0.05
          > 0.5 * sum by (job, tenant, origin) (rate(cachewright_origin_responses_total{class!="capped"}[5m]))
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Most fetches for {{ $labels.tenant }} from {{ $labels.origin }} get a 4xx."

      - alert: CachewrightOriginSlow
        expr: |
          histogram_quantile(
            0.9, sum by (job, tenant, origin, le) (rate(cachewright_origin_first_byte_seconds_bucket[5m]))
          ) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over a tenth of the fetches for {{ $labels.tenant }} from {{ $labels.origin }} wait more than a second."

      - alert: CachewrightOriginCapped
        expr: sum by (job, tenant, origin) (rate(cachewright_origin_responses_total{class="capped"}[2m])) > 0
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: "So many fetches hang on {{ $labels.origin }} that misses for {{ $labels.tenant }} are refused."

  - name: cachewright-controller
    rules:
      - alert: CachewrightControllerDown
        expr: up{job="cachewright"} == 0 or absent(up{job="cachewright"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "Prometheus can't read the controller's metrics."

      - alert: CachewrightControllerCantStore
        expr: cachewright_storage_failed == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The controller can't store its state, so purges and drains are refused."

      - alert: CachewrightReplanFailed
        expr: cachewright_replan_failed == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The controller can't make a new plan."

      - alert: CachewrightClockJumped
        expr: cachewright_clock_jumped == 1
        labels: {severity: warning}
        annotations:
          summary: "The controller's clock has jumped."

      - alert: CachewrightCertificateExpiring
        expr: cachewright_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: 'The certificate of {{ or $labels.host $labels.cache "the controller" }} expires within 14 days.'

      - alert: CachewrightRestored
        expr: cachewright_restored == 1
        labels: {severity: warning}
        annotations:
          summary: "The controller's state was restored or lost."
