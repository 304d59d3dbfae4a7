# Example Prometheus alert rules for pccd, scraped as the job "pccd".
groups:
  - name: pccd
    rules:
      - alert: PccdDown
        expr: up{job="pccd"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: pccd on {{ $labels.instance }} does not answer; forwarding no longer follows the network

      - alert: PccdPolicyDown
        expr: pccd_policy_up == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Policy of color {{ $labels.color }} to {{ $labels.endpoint }} has no valid candidate path
          command: pccd show policies --color {{ $labels.color }} --endpoint {{ $labels.endpoint }}

      - alert: PccdListDown
        expr: pccd_list_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: List {{ $labels.id }} of color {{ $labels.color }} to {{ $labels.endpoint }} is down
          command: pccd show policies --problems

      - alert: PccdProbeLoss
        expr: >-
          rate(pccd_list_probes_lost_total[5m]) / rate(pccd_list_probes_sent_total[5m]) > 0.01
          and pccd_list_share_ratio > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: List {{ $labels.id }} of color {{ $labels.color }} to {{ $labels.endpoint }} carries traffic and loses probes

      - alert: PccdPCEDown
        expr: pccd_pce_up == 0
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: No session with PCE {{ $labels.address }}; its paths expire with the state timeout
          command: pccd show peers

      - alert: PccdPCERefused
        expr: increase(pccd_pce_refused_requests_total[10m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Requests of PCE {{ $labels.address }} were refused
          command: pccd show peers

      - alert: PccdBGPDown
        expr: pccd_bgp_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: No session with BGP neighbor {{ $labels.neighbor }}
          command: pccd show bgp

      - alert: PccdDataplaneProblem
        expr: pccd_dataplane_problems > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The kernel of {{ $labels.instance }} does not hold what pccd intends
          command: pccd show dataplane

      - alert: PccdTableNearlyFull
        expr: pccd_table_used / (pccd_table_limit > 0) > 0.9
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Table {{ $labels.table }} is over 90% full

      - alert: PccdStoreUnwritable
        expr: pccd_store_writable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: pccd on {{ $labels.instance }} cannot write its state, so reports to PCEs wait
          command: pccd show status

      - alert: PccdReloadRefused
        expr: pccd_config_last_reload_successful == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The configuration file on {{ $labels.instance }} is not the one in force
          command: pccd show status
