# Prometheus alert rules for a job named `bard`. docs/dashboard.md has the scrape settings.

groups:
  - name: bard
    rules:
      - alert: BardNodeDown
        expr: up{job="bard"} == 0
        for: 30m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} gives no metrics. Start the node, or check the token."

      - alert: BardBackupsUnreadable
        expr: bard_backup_tolerates < 0
        for: 30m
        labels: {severity: critical}
        annotations:
          summary: "Some backups of {{ $labels.instance }} cannot be read until more members are back."

      # Longer than the default repair_after, by when the node has tried to mend this itself.
      - alert: BardBackupsWeakened
        expr: bard_backup_tolerates < bard_backup_parity
        for: 26h
        labels: {severity: warning}
        annotations:
          summary: "The backups of {{ $labels.instance }} can lose {{ $value }} more members. Run `bard repair`."

      - alert: BardBackupOld
        expr: time() - bard_last_backup_timestamp_seconds > 2 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The last complete backup of {{ $labels.instance }} is {{ $value | humanizeDuration }} old."

      - alert: BardNoCompleteBackup
        expr: bard_snapshots unless bard_last_backup_timestamp_seconds
        for: 1d
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has no recent snapshot that is complete. Run `bard backup`."

      - alert: BardEvicted
        expr: bard_member_state{state="evicted"} == 1 and on (instance, member) bard_info
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.member }} is evicted and can only restore. Ask the authority to readmit it."

      - alert: BardMemberEvicted
        expr: >-
          bard_member_state{state="evicted"} == 1
          and bard_member_state offset 1d == 0
          unless on (instance, member) bard_info
        labels: {severity: warning}
        annotations:
          summary: "The group has evicted {{ $labels.member }}. `bard evidence list` says why."

      - alert: BardMemberAway
        expr: bard_member_state{state="away"} == 1
        for: 7d
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.member }} has been away for a week. Tell its owner, before it is evicted."

      - alert: BardLogStalled
        expr: bard_log_stalled == 1
        for: 6h
        labels: {severity: warning}
        annotations:
          summary: "The log is stalled at {{ $labels.instance }}. Backups work; audits and evictions wait."

      - alert: BardQuotaNearlyFull
        expr: bard_quota_used_bytes / bard_quota_limit_bytes > 0.9
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has used {{ $value | humanizePercentage }} of its quota. Run `bard forget --prune`."
