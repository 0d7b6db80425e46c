"""Alertmanager gets an alert for each episode. It forgets them when it restarts, so they are sent again and again."""

from typing import Any

import msgspec

from stagewatch.charts.core.alarms import Alarm
from stagewatch.charts.core.times import format_instant
from stagewatch.pipeline.jobs.notify.endpoint import Endpoint, RefusedBody, Undelivered
from stagewatch.pipeline.jobs.operating.episodes import LoggedEpisode

PATH = "/api/v2/alerts"
_RESEND_MS = 30_000
_VALID_MS = 3_600_000  # so that a restart of `notify` does not look like the end of every episode
_RESOLVED_MS = 900_000  # that an ending is sent again, as Prometheus does
_MOST_AT_ONCE = 200


class Alert(msgspec.Struct, kw_only=True):
    """`first_sent_ms` and `sent_ms` are 0 until it has been sent; the second goes back to 0 when there is news.

    replaced: the episode goes on under other labels. ended_ms: when its ending was first sent.
    """

    labels: dict[str, str]
    record: Alarm
    starts_ms: int
    first_sent_ms: int = 0
    sent_ms: int = 0
    replaced: bool = False
    ended_ms: int = 0


class AlertmanagerOutbox(msgspec.Struct, tag="alertmanager"):
    """hold_ms: the shortest time that an alert fires. Alertmanager tells nobody of one that ends while it groups."""

    hold_ms: int = 0
    alerts: dict[str, list[Alert]] = {}  # by episode, the present one last

    @property
    def waiting(self) -> int:
        return sum(not alert.sent_ms for alerts in list(self.alerts.values()) for alert in alerts)

    def add(self, episode: LoggedEpisode, now_ms: int) -> None:
        record, labels = episode.latest, _labels(episode)
        alerts = self.alerts.setdefault(record.id, [])
        same = next((alert for alert in alerts if alert.labels == labels), None)
        alerts[:] = [alert for alert in alerts if alert is not same and alert.first_sent_ms]
        alerts.append(same or Alert(labels=labels, record=record, starts_ms=min(episode.raised_ms, now_ms)))
        for alert in alerts:
            if alert is alerts[-1] or not alert.ended_ms:
                alert.record, alert.sent_ms, alert.ended_ms = record, 0, 0
                alert.replaced = alert is not alerts[-1]

    def send_next(self, endpoint: Endpoint, now_ms: int) -> bool:
        """Returns whether anything was due."""
        every = (alert for alerts in self.alerts.values() for alert in alerts)
        due = [alert for alert in every if self._is_due(alert, now_ms)]
        due = sorted(due, key=lambda alert: alert.sent_ms)[:_MOST_AT_ONCE]
        if not due:
            return False
        try:
            endpoint.post(msgspec.json.encode([self._body(alert, now_ms) for alert in due]))
        except RefusedBody as error:  # Alertmanager takes any such alert, so the address leads somewhere else
            raise Undelivered(str(error)) from None
        for alert in due:
            if self._has_ended(alert, now_ms):
                alert.ended_ms = alert.ended_ms or now_ms
                if abs(now_ms - alert.ended_ms) >= _RESOLVED_MS:
                    self.alerts[alert.record.id].remove(alert)
            alert.first_sent_ms = alert.first_sent_ms or now_ms
            alert.sent_ms = now_ms
        self.alerts = {episode: alerts for episode, alerts in self.alerts.items() if alerts}
        return True

    def _is_due(self, alert: Alert, now_ms: int) -> bool:
        """Alertmanager ignores an ending that lies ahead by its own clock, so that is soon sent again, unchanged."""
        if not alert.ended_ms:
            return self._has_ended(alert, now_ms) or not 0 <= now_ms - alert.sent_ms < _RESEND_MS
        return not 0 <= now_ms - alert.sent_ms < min(max(alert.sent_ms - alert.ended_ms, 1000), _RESEND_MS)

    def _has_ended(self, alert: Alert, now_ms: int) -> bool:
        held = 0 < alert.first_sent_ms <= now_ms - self.hold_ms
        return bool(alert.ended_ms) or alert.replaced or (alert.record.event == "cleared" and held)

    def _body(self, alert: Alert, now_ms: int) -> dict[str, Any]:
        record = alert.record
        annotations = {
            "summary": "Still open, under another stage or severity. " * alert.replaced + record.message,
            "fault": record.fault,
            "sensors": ", ".join(variable.name for variable in record.variables),
            "onset": record.onset,
            "time": record.time,
            "mode": record.mode,
            "reason": record.reason,
            "reaches_limit": next((each.forecast.time for each in record.variables if each.forecast), None),
        }
        return {
            "labels": alert.labels,
            "annotations": {name: text for name, text in annotations.items() if text},
            "startsAt": format_instant(min(alert.starts_ms, alert.ended_ms or now_ms)),
            "endsAt": format_instant(
                (alert.ended_ms or now_ms) if self._has_ended(alert, now_ms) else now_ms + _VALID_MS
            ),
        }


def _labels(episode: LoggedEpisode) -> dict[str, str]:
    """Other labels make another alert, so the severity is the highest so far, which never goes back and forth."""
    record = episode.latest
    return {
        "alertname": "StagewatchEpisode",
        "plant": record.plant,
        "line": record.line,
        "episode": record.id,
        "category": record.category,
        "stage": episode.stage,
        "severity": episode.highest,
    }
