"""An MQTT broker. Payloads pass as they are, keyed by their MQTT topic, for the stage's `format` to read."""

import logging
import secrets
import ssl
from typing import Any

from paho.mqtt.client import MQTT_ERR_SUCCESS, Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.matcher import MQTTMatcher

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.wording import quoted
from stagewatch.pipeline.jobs.bridge.rebirths import Rebirths, named_nodes
from stagewatch.pipeline.jobs.bridge.source import Disconnected, ServerAddress, SourceStatus
from stagewatch.pipeline.jobs.bridge.spool import Spool, SpooledMessage
from stagewatch.pipeline.plant_file import Plant
from stagewatch.pipeline.plant_file.servers import MqttSettings
from stagewatch.transforms.core.clock import wall_clock
from stagewatch.transforms.core.credentials import read_secret, resolved, tls_context
from stagewatch.transforms.core.settings import Tls
from stagewatch.transforms.kafka.stop import Stop

log = logging.getLogger(__name__)
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_KEEP_ALIVE = 15  # seconds
_LARGEST_BATCH = 1000


class MqttBroker:
    """The session outlives the connection, and a message is acknowledged only once it is in the spool."""

    def __init__(self, plant: Plant, settings: MqttSettings) -> None:
        self.status = SourceStatus()
        self.settings = settings = resolved(settings, "mqtt", plant.folder)
        self.address = ServerAddress.parse(settings.url, "mqtt.url", _PORTS)
        self.routes = _routes(plant, settings)
        self.sparkplug_topics = {feed.topic for feed in plant.feeds if feed.settings.type == "sparkplug"}
        filters = [text for text, topics in self.routes.items() if topics & self.sparkplug_topics]
        self.nodes = named_nodes(filters)
        self._tls = None
        if self.address.scheme == "mqtts":
            self._tls = resolved(settings.tls or Tls(), "mqtt.tls", plant.folder)
        elif settings.tls:
            raise InputError("mqtt.tls: this needs an address that starts with mqtts://")
        elif settings.username:
            log.warning("the login for %s is not encrypted; an address with mqtts:// would be", self.address.url)

    def follow(self, spool: Spool, stop: Stop) -> None:
        client = self._client(spool)
        session = _Session(self, client, spool)
        try:
            client.connect(self.address.host, self.address.port, _KEEP_ALIVE)
            while not stop.requested:
                session.turn()
        except ssl.SSLCertVerificationError as error:
            cause = f"has a certificate that is not trusted: {error.verify_message}"
            raise InputError(f"mqtt.tls: {self.address.url} {cause}") from None
        except OSError as error:
            raise Disconnected(f"cannot reach {self.address.url}: {error.strerror or error}") from None
        finally:
            client.disconnect()

    def _client(self, spool: Spool) -> Client:
        """Secrets are read anew for each connection."""
        settings = self.settings
        own_id = spool.note("client_id") or f"stagewatch{secrets.token_hex(6)}"
        spool.add([], client_id=own_id)
        name = settings.client_id or own_id
        client = Client(CallbackAPIVersion.VERSION2, name, False, reconnect_on_failure=False, manual_ack=True)
        if self._tls:
            client.tls_set_context(tls_context(self._tls, "mqtt.tls"))
        if settings.username:
            password = read_secret(settings.password_env, settings.password_file, "mqtt.password")
            client.username_pw_set(settings.username, password)
        return client


class _Session:
    """One connection. paho calls the `_on_*` methods from within `turn`."""

    def __init__(self, broker: MqttBroker, client: Client, spool: Spool) -> None:
        self._broker, self._client, self._spool, self._url = broker, client, spool, broker.address.url
        self._filters = list(broker.routes)
        self._matcher = MQTTMatcher()
        for text, topics in broker.routes.items():
            self._matcher[text] = topics
        known = {node for node in spool.note("nodes", ()) if self._topics(f"spBv1.0/{node.replace('/', '/NDATA/')}")}
        self._rebirths = Rebirths(known | broker.nodes)
        self._received: list[tuple[MQTTMessage, int]] = []
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message = lambda _client, _data, message: self._received.append((message, wall_clock()))

    def turn(self) -> None:
        """Take the messages that have come, and ask for the rebirths that are due."""
        self._received = []
        result, count = self._client.loop(0.2), 0
        while result == MQTT_ERR_SUCCESS and count < len(self._received) < _LARGEST_BATCH:
            count = len(self._received)
            result = self._client.loop(0)
        if self._received:
            self._store()
        status = self._broker.status
        if result != MQTT_ERR_SUCCESS:
            if status.connected:
                raise Disconnected(f"lost the connection to {self._url}")
            raise Disconnected(f"{self._url} does not take the connection; check that the address and `tls` suit it")
        if status.connected and self._broker.settings.rebirth:
            for topic, payload in self._rebirths.requests():
                self._client.publish(topic, payload)
                status.counts["rebirths"] += 1

    def _store(self) -> None:
        messages, nodes = [], len(self._rebirths.nodes)
        for message, time in self._received:
            key, payload, topics = message.topic.encode(), bytes(message.payload), self._topics(message.topic)
            messages += [SpooledMessage(topic, key, payload, time) for topic in topics]
            if topics & self._broker.sparkplug_topics:
                self._rebirths.see(key, payload)
        notes = {"nodes": list(self._rebirths.nodes)} if len(self._rebirths.nodes) > nodes else {}
        self._spool.add(messages, **notes)
        for message, _ in self._received:
            self._client.ack(message.mid, message.qos)

    def _topics(self, mqtt_topic: str) -> set[str]:
        return set().union(*self._matcher.iter_match(mqtt_topic))

    def _on_connect(self, client: Client, _data: Any, flags: Any, reason: Any, _properties: Any) -> None:
        if reason == "Server unavailable":
            raise Disconnected(f"{self._url} says that it is unavailable")
        if reason.is_failure:
            raise InputError(f"mqtt: {self._url} refused the connection or the login: {reason}")
        # Subscribing again would bring the retained messages again, and those without a time would pass for new.
        earlier = self._spool.note("filters", []) if flags.session_present else []
        if dropped := [text for text in earlier if text not in self._filters]:
            client.unsubscribe(dropped)
        if earlier == self._filters:
            self._connected()
        else:
            self._spool.add([], filters=[])
            client.subscribe([(text, 1) for text in self._filters])

    def _on_subscribe(self, _client: Client, _data: Any, _id: int, reasons: list[Any], _properties: Any) -> None:
        if refused := [text for text, reason in zip(self._filters, reasons, strict=False) if reason.is_failure]:
            raise InputError(f"mqtt.subscribe: {self._url} does not let us subscribe to {quoted(refused)}")
        self._spool.add([], filters=self._filters)
        self._connected()

    def _connected(self) -> None:
        self._broker.status.connected = True
        log.info("following %s on %s", quoted(self._filters), self._url)


def _routes(plant: Plant, settings: MqttSettings) -> dict[str, set[str]]:
    """The Kafka topics for each filter's messages."""
    topics, given = list(dict.fromkeys(feed.topic for feed in plant.feeds)), settings.subscribe
    by_topic = given if isinstance(given, dict) else {topics[0]: given}
    if by_topic.keys() != set(topics):
        example = ", ".join(f"{topic}: [FILTER]" for topic in topics[:5])
        raise InputError(f"mqtt.subscribe: give filters for each of the stages' topics and no other: {{{example}}}")
    routes: dict[str, set[str]] = {}
    for topic, filters in by_topic.items():
        for text in filters:
            routes.setdefault(text, set()).add(topic)
    return routes
