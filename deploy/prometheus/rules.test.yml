# promtool test rules rules.test.yml
rule_files: [rules.yml]
tests:
  - name: each trouble fires its own rule, and a sound job none
    interval: 1m
    input_series:
      - {series: 'up{job="stagewatch", instance="sound"}', values: 1x40 0 1x20}
      - {series: 'stagewatch_healthy{job="stagewatch", instance="sound"}', values: 1x60}
      - {series: 'stagewatch_lag_seconds{job="stagewatch", instance="sound", partition="0"}', values: 2x55 900x5}
      - {series: 'stagewatch_stalled_lines{job="stagewatch", instance="sound"}', values: 0x60}
      - {series: 'stagewatch_steps_total{job="stagewatch", instance="sound"}', values: 0+60x40 0+60x20}
      - {series: 'stagewatch_steps_total{job="stagewatch", instance="just-started"}', values: _x55 0x5}
      - {series: 'up{job="stagewatch", instance="down"}', values: 1x50 0x10}
      - {series: 'stagewatch_up{job="stagewatch", instance="cluster-down"}', values: 1x50 0x10}
      - {series: 'stagewatch_healthy{job="stagewatch", instance="cluster-down"}', values: 1x50 0x10}
      - {series: 'stagewatch_healthy{job="stagewatch", instance="unhealthy"}', values: 1x50 0x10}
      - {series: 'stagewatch_lag_seconds{job="stagewatch", instance="lagging", partition="0"}', values: 0+20x60}
      - {series: 'stagewatch_lag_seconds{job="stagewatch", instance="lagging", partition="1"}', values: 0+30x60}
      - {series: 'stagewatch_steps_total{job="stagewatch", instance="blind"}', values: 0+60x20 1200x40}
      - {series: 'stagewatch_stalled_lines{job="stagewatch", instance="stalled"}', values: 3x60}
      - {series: 'stagewatch_notify_healthy{job="stagewatch-notify", instance="mute"}', values: 1x50 0x10}
    promql_expr_test:
      - expr: sum by (alertname, instance) (ALERTS{alertstate="firing"})
        eval_time: 60m
        exp_samples:
          - {labels: '{alertname="StagewatchDown", instance="down"}', value: 1}
          - {labels: '{alertname="StagewatchDown", instance="cluster-down"}', value: 1}
          - {labels: '{alertname="StagewatchUnhealthy", instance="unhealthy"}', value: 1}
          - {labels: '{alertname="StagewatchLagging", instance="lagging"}', value: 1}
          - {labels: '{alertname="StagewatchBlind", instance="blind"}', value: 1}
          - {labels: '{alertname="StagewatchLinesBlind", instance="stalled"}', value: 1}
          - {labels: '{alertname="StagewatchNotifyFailing", instance="mute"}', value: 1}

  - name: a job that is not scraped at all is down
    alert_rule_test:
      - alertname: StagewatchDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: stagewatch, severity: high}
            exp_annotations: {summary: "The monitor does not answer, so nothing is being watched."}
