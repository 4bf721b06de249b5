# Prometheus alert rules for gateways that are scraped as the job "aggfw".
groups:
  - name: aggfw
    rules:
      - alert: AggfwDown
        expr: up{job="aggfw"} == 0 or aggfw_ready == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not judging segments"
          description: With on_failure open they pass unjudged, and with closed no new connection passes. See journalctl -u aggfw.

      - alert: AggfwBypassing
        expr: |
          sum by (job, instance) (
              increase(aggfw_queue_overflows_total[5m]) + increase(aggfw_queue_unjudged_total[5m]) > 0
            or increase(aggfw_policy_failures_total[5m]) > 0
          ) and on (job, instance) aggfw_info{on_failure="open"}
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} lets segments pass unjudged"
          description: It is overloaded, or its policy fails. See the queues and the failures in aggfw status.

      - alert: AggfwDropping
        expr: |
          sum by (job, instance) (
              increase(aggfw_segments_stopped_total{cause=~"failure|shed"}[5m]) > 0
            or increase(aggfw_queue_overflows_total[5m]) + increase(aggfw_queue_unjudged_total[5m]) > 0
              and on (job, instance) aggfw_info{on_failure="closed"}
          ) and on (job, instance) aggfw_dry_run == 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} drops segments that no rule denies"
          description: A queue or a state table is full, or the policy fails. See aggfw status.

      - alert: AggfwPolicyStale
        expr: aggfw_policy_stale == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} could not load its latest policy"
          description: The one before is still in force. aggfw status says why.

      - alert: AggfwPoliciesDiffer
        expr: count by (job) (count by (job, revision) (aggfw_policy_info)) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The gateways of {{ $labels.job }} run {{ $value }} different policies"
          description: A rollout has stalled. Compare the revision label of aggfw_policy_info.

      - alert: AggfwProblemFound
        expr: aggfw_findings{level="problem"} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not do all that its config and policy say"
          description: Something hides traffic from it, or its config needs a restart. aggfw status has the cure.

      - alert: AggfwTableRestored
        expr: increase(aggfw_table_restores_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Something on {{ $labels.instance }} changed aggfw's nftables table"
          description: aggfw put it back, but segments passed unjudged meanwhile. Look for "flush ruleset".

      - alert: AggfwOffloadIncomplete
        expr: aggfw_offload_incomplete == 1
        labels: {severity: warning}
        annotations:
          summary: "The kernel of {{ $labels.instance }} has only a part of its policy"
          description: The rest is queued, and so is left to on_failure while aggfw is down. aggfw status has the cause.

      - alert: AggfwOffloadUntracked
        expr: increase(aggfw_offload_untracked_total[5m]) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The kernel of {{ $labels.instance }} judges handshakes that it cannot remember"
          description: The policy holds, but their answers count as no_syn_seen. Unless this is a flood, raise state.handshakes.

      - alert: AggfwOffloadMismatch
        expr: increase(aggfw_offload_mismatches_total[1h]) > 0
        labels: {severity: critical}
        annotations:
          summary: "The kernel of {{ $labels.instance }} treated a handshake otherwise than its policy says"
          description: The log has the segment. Unless another program changed aggfw's table, set offload to false and report it.
