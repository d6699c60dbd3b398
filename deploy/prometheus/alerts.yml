# Alert rules for Prometheus. Add this file to `rule_files`, and scrape each service's `metrics-listen`.
groups:
  - name: holdproof
    rules:
      # An auditor that has stopped sends no alert, so this is the rule that matters most.
      - alert: HoldproofAuditorQuiet
        expr: >-
          time() - max(holdproof_auditor_last_poll_timestamp_seconds) > 120
          or absent(holdproof_auditor_last_poll_timestamp_seconds)
        for: 3m
        labels: { severity: critical }
        annotations: { summary: "No auditor is looking for due audits. Nothing is being checked." }

      - alert: HoldproofFilesDamaged
        expr: max(holdproof_auditor_files{health="damaged"}) > 0
        labels: { severity: critical }
        annotations: { summary: "{{ $value }} files have failed an audit." }

      - alert: HoldproofFilesOverdue
        expr: max(holdproof_auditor_files{health="overdue"}) > 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $value }} files have had no answer for three periods, or have no tokens." }

      - alert: HoldproofTokensLow
        expr: max(holdproof_auditor_files_low_on_tokens) > 0
        for: 1h
        labels: { severity: info }
        annotations: { summary: "{{ $value }} files have tokens for less than 30 days." }

      - alert: HoldproofAuditorErrors
        expr: sum(increase(holdproof_auditor_errors_total[15m])) > 0
        for: 30m
        labels: { severity: warning }
        annotations: { summary: "The auditor cannot run or record some audits. Its log says why." }

      - alert: HoldproofWebhooksStuck
        expr: max(holdproof_auditor_alerts_waiting) > 0
        for: 30m
        labels: { severity: warning }
        annotations: { summary: "{{ $value }} alerts have not reached their owners." }

      - alert: HoldproofChunksLost
        expr: sum(increase(holdproof_storage_chunks_lacking_total[1h])) > 0
        labels: { severity: critical }
        annotations: { summary: "The storage server has had to admit that it lacks chunks." }

      - alert: HoldproofDeletesStuck
        expr: max(min_over_time(holdproof_storage_objects_to_delete[2h])) > 0
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "{{ $value }} removed objects are still in the store. The storage server's log says why." }

      - alert: HoldproofKeyServerUnheard
        expr: time() - holdproof_key_server_heard_timestamp_seconds > 600
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "A service can neither hear of revocations nor renew its certificate." }
