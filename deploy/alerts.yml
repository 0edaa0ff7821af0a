# Prometheus alert rules for a job named `bard`. docs/guide/dashboard.md has the scrape settings.
#
# One evaluation without a match starts `for` anew. So a rule takes the worst of the last five
# minutes, which bridges a restart, and the last known value while its series is missing.

groups:
  - name: bard
    rules:
      - alert: BardNodeDown
        expr: >-
          (min_over_time(up{job="bard"}[5m])
           or last_over_time(up{job="bard"}[1d])) == 0
        for: 30m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} gives no metrics. Start the node, or check the token."

      - alert: BardNotScraped
        expr: >-
          absent(up{job="bard"})
        for: 30m
        labels: {severity: critical}
        annotations:
          summary: "Prometheus has no target in the job bard. Check its scrape settings."

      - alert: BardBackupsLost
        expr: >-
          (max_over_time(bard_verdict{verdict="lost"}[5m])
           or last_over_time(bard_verdict{verdict="lost"}[2d])) == 1
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "Some backups of {{ $labels.instance }} are lost. Run `bard check`."

      - alert: BardBackupsUnreadable
        expr: >-
          (min_over_time(bard_backup_tolerates[5m])
           or (last_over_time(bard_backup_tolerates[2d]) unless on (instance) (last_over_time(bard_backup_objects[2d]) == 0))) < 0
        for: 30m
        labels: {severity: critical}
        annotations:
          summary: "Some backups of {{ $labels.instance }} cannot be read until more members are back."

      # Longer than the default repair_after, by when the node has tried to mend this itself.
      - alert: BardBackupsWeakened
        expr: >-
          (min_over_time(bard_backup_tolerates[5m])
           or (last_over_time(bard_backup_tolerates[2d]) unless on (instance) (last_over_time(bard_backup_objects[2d]) == 0)))
          < last_over_time(bard_backup_parity[2d])
        for: 26h
        labels: {severity: warning}
        annotations:
          summary: "The backups of {{ $labels.instance }} can lose {{ $value }} more members. Run `bard repair`."

      - alert: BardBackupsAtRisk
        expr: >-
          max without (verdict) (max_over_time(bard_verdict{verdict=~"at-risk|unavailable"}[5m])
           or last_over_time(bard_verdict{verdict=~"at-risk|unavailable"}[2d])) == 1
        for: 26h
        labels: {severity: warning}
        annotations:
          summary: "The backups of {{ $labels.instance }} are not safe. `bard status` says why."

      - alert: BardBackupOld
        expr: >-
          time() - last_over_time(bard_last_backup_timestamp_seconds[30d]) > 2 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The last complete backup of {{ $labels.instance }} is {{ $value | humanizeDuration }} old."

      - alert: BardSourceAtRisk
        expr: >-
          (max_over_time(bard_source_at_risk[5m])
           or (last_over_time(bard_source_at_risk[2d]) unless on (instance) bard_info)) == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The backup of {{ $labels.paths }} on {{ $labels.host }} is overdue or incomplete."

      - alert: BardScheduleFailing
        expr: >-
          (max_over_time(bard_schedule_failures[5m])
           or (last_over_time(bard_schedule_failures[2d]) unless on (instance) bard_info)) > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.kind }} of schedule {{ $labels.schedule }} on {{ $labels.instance }} keeps failing."

      - alert: BardNoCompleteBackup
        expr: >-
          (bard_snapshots unless bard_last_backup_timestamp_seconds)
          or (last_over_time((bard_last_backup_timestamp_seconds * 0 or bard_snapshots * 0 + 1)[2d:2m]) == 1
              unless bard_snapshots)
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no snapshot that is complete. Run `bard backup`."

      - alert: BardEvicted
        expr: >-
          last_over_time(bard_member_state{state="evicted"}[2d]) == 1
          and on (instance, member) last_over_time(bard_info[30d])
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.member }} is evicted and can only restore. Ask the authority to readmit it."

      - alert: BardMemberEvicted
        expr: >-
          last_over_time(bard_member_state{state="evicted"}[1d]) == 1
          and (min_over_time(bard_member_state{state="evicted"}[1d]) == 0
               or last_over_time(bard_member_state{state="evicted"}[30d] offset 1d) == 0)
          unless on (instance, member) last_over_time(bard_info[30d])
        labels: {severity: warning}
        annotations:
          summary: "The group has evicted {{ $labels.member }}. `bard evidence list` says why."

      - alert: BardMemberAway
        expr: >-
          (max_over_time(bard_member_state{state="away"}[5m])
           or (last_over_time(bard_member_state{state="away"}[7d]) unless on (instance) bard_member_state)) == 1
        for: 7d
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.member }} has been away for a week. Tell its owner, before it is evicted."

      - alert: BardLogStalled
        expr: >-
          (max_over_time(bard_log_stalled[5m])
           or last_over_time(bard_log_stalled[2d])) == 1
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "The log is stalled at {{ $labels.instance }}. Backups work; audits and evictions wait."

      - alert: BardQuotaNearlyFull
        expr: >-
          (max_over_time(bard_quota_used_bytes[5m])
           or last_over_time(bard_quota_used_bytes[2d]))
          / last_over_time(bard_quota_limit_bytes[2d]) > 0.9
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has used {{ $value | humanizePercentage }} of its quota. Run `bard forget --prune`."
