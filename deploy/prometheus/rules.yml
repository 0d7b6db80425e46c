# Alerts about Stagewatch itself. They expect `stagewatch run --metrics`, or `stagewatch metrics`, to be scraped as the
# job `stagewatch`, and `stagewatch notify --metrics` as `stagewatch-notify`. See docs/operating.md.
groups:
  - name: stagewatch
    rules:
      - alert: StagewatchDown
        expr: up{job="stagewatch"} == 0 or stagewatch_up == 0 or absent(up{job="stagewatch"})
        for: 2m
        labels: {severity: high}
        annotations:
          summary: The monitor {{ with $labels.instance }}at {{ . }} {{ end }}does not answer, so nothing is being watched.

      - alert: StagewatchUnhealthy
        expr: stagewatch_healthy == 0 unless stagewatch_up == 0
        for: 5m
        labels: {severity: high}
        annotations:
          summary: The monitor at {{ $labels.instance }} is up but cannot work. Its /health page says why.

      - alert: StagewatchLagging
        expr: max by (job, instance) (stagewatch_lag_seconds) > 300
        for: 10m
        labels: {severity: medium}
        annotations:
          summary: The monitor at {{ $labels.instance }} is {{ $value | humanizeDuration }} behind its topics, so alarms come late.

      # Raise the half hour to a few periods where a step is longer than ten minutes.
      - alert: StagewatchBlind
        expr: increase(stagewatch_steps_total[30m]) == 0 and stagewatch_steps_total offset 30m
        labels: {severity: high}
        annotations:
          summary: The monitor at {{ $labels.instance }} has closed no step for half an hour. Check the sensor topics and the rejects.

      - alert: StagewatchLinesBlind
        expr: stagewatch_stalled_lines > 0
        for: 10m
        labels: {severity: medium}
        annotations:
          summary: At {{ $labels.instance }}, {{ $value }} lines get messages but close no steps. Check their clocks and the rejects.

      - alert: StagewatchNotifyFailing
        expr: up{job="stagewatch-notify"} == 0 or stagewatch_notify_healthy == 0
        for: 5m
        labels: {severity: high}
        annotations:
          summary: The notifier at {{ $labels.instance }} is down or cannot deliver, so nobody is told of new episodes.
