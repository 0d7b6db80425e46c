"""A session with an OPC UA server, and the cause in plain words when there is none."""

import logging
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

from asyncua import Client, ua
from asyncua.crypto import security_policies as policies
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from stagewatch.charts.core.errors import InputError
from stagewatch.pipeline.jobs.bridge.opcua.certificates import load_key_pair, own_key_pair, trusted_certificate
from stagewatch.pipeline.jobs.bridge.source import Disconnected, ServerAddress
from stagewatch.pipeline.plant_file.servers import OpcUaSettings
from stagewatch.transforms.core.credentials import read_secret, resolved

log = logging.getLogger(__name__)
TIMEOUT = 30  # seconds for an answer
NODES_PER_REQUEST = 100  # small controllers refuse more
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
_POLICIES = (  # the best last; those built on SHA-1 are withdrawn
    policies.SecurityPolicyBasic256Sha256,
    policies.SecurityPolicyAes128Sha256RsaOaep,
    policies.SecurityPolicyAes256Sha256RsaPss,
)
_SECURITY: dict[str, tuple[ua.MessageSecurityMode, Sequence[type[policies.SecurityPolicy]]]] = {
    "encrypt": (ua.MessageSecurityMode.SignAndEncrypt, _POLICIES),
    "sign": (ua.MessageSecurityMode.Sign, _POLICIES),
    "none": (ua.MessageSecurityMode.None_, [policies.SecurityPolicyNone]),
}

# Its log repeats each failure with a traceback, and is not ours to keep free of secrets.
logging.getLogger("asyncua").addHandler(logging.NullHandler())
logging.getLogger("asyncua").propagate = False


class OpcUaAccess:
    """Opens sessions. Relative paths start from `folder`, and secrets are read anew for each session."""

    def __init__(self, settings: OpcUaSettings, folder: Path) -> None:
        self.settings = settings = resolved(settings, "opcua", folder)
        self.address = ServerAddress.parse(settings.url, "opcua.url", {"opc.tcp": 4840})
        self._folder = folder
        if settings.username and settings.security != "encrypt":
            log.warning("with `security: %s`, the password for %s can be overheard", settings.security, settings.url)

    @asynccontextmanager
    async def session(self) -> AsyncIterator[Client]:
        """Within it too, whatever goes wrong with the server is raised as `Disconnected`."""
        client = Client(self.address.url, timeout=TIMEOUT, watchdog_intervall=TIMEOUT)
        client.name = client.description = "Stagewatch"
        client.application_uri = client.product_uri = "urn:stagewatch"
        client.session_timeout = 60_000  # a controller has few sessions, and keeps a lost one for this long
        self._log_in(client)
        with self._failing("cannot reach"):
            endpoints = await Client(self.address.url, timeout=TIMEOUT).connect_and_get_server_endpoints()
            own_certificate = await self._secure(client, endpoints)
            try:
                await client.connect()
            except ua.UaStatusCodeError as error:
                raise self._refusal(ua.StatusCode(error.code).name, own_certificate) or error from None
        try:
            with self._failing("lost the connection to"):
                yield client
        finally:
            await client.disconnect()

    def _log_in(self, client: Client) -> None:
        settings = self.settings
        if settings.username:
            client.set_user(settings.username)
            client.set_password(read_secret(settings.password_env, settings.password_file, "opcua.password") or "")
        if settings.user_certificate_file and settings.user_key_file:
            user = load_key_pair(settings.user_certificate_file, settings.user_key_file, settings)
            client.user_certificate, client.user_private_key = user.certificate, user.key

    async def _secure(self, client: Client, endpoints: Sequence[ua.EndpointDescription]) -> str | None:
        """Never settles for less than `security` asks. Returns the file of the certificate that we show."""
        wanted = self.settings.security
        offered = {(each.SecurityMode, each.SecurityPolicyUri): each for each in endpoints}
        best = {
            name: (policy, offered[mode, policy.URI])
            for name, (mode, choices) in _SECURITY.items()
            for policy in choices
            if (mode, policy.URI) in offered
        }
        if wanted not in best:
            others = f"it offers security={' or '.join(best)}" if best else "it has only withdrawn policies"
            raise InputError(f"opcua.security: {self.address.url} does not offer `{wanted}`; {others}")
        policy, endpoint = best[wanted]
        if wanted == "none":
            return None
        own = own_key_pair(self.settings, self._folder)
        server = trusted_certificate(endpoint.ServerCertificate, self.settings, self.address)
        client.application_uri = own.application_uri
        await client.set_security(
            policy,
            own.certificate.public_bytes(Encoding.DER),
            own.key.private_bytes(Encoding.DER, PrivateFormat.PKCS8, NoEncryption()),
            server_certificate=server.public_bytes(Encoding.DER),
            mode=endpoint.SecurityMode,
        )
        return own.path

    def _refusal(self, status: str, own_certificate: str | None) -> InputError | None:
        place = f"opcua: {self.address.url}"
        if status.startswith(("BadUser", "BadIdentity")):
            if self.settings.username or self.settings.user_certificate_file:
                return InputError(f"{place} refused the login ({status})")
            return InputError(f"{place} needs a login ({status}); give `username`, and `password_env`")
        if own_certificate and status.startswith(("BadCertificate", "BadSecurityChecks")):
            return InputError(f"{place} refused our certificate ({status}); have the server trust {own_certificate}")
        return None

    @contextmanager
    def _failing(self, what: str) -> Iterator[None]:
        try:
            yield
        except (OSError, ua.UaError, InvalidSignature) as error:
            raise Disconnected(f"{what} {self.address.url}: {cause_of(error)}") from None


def cause_of(error: BaseException) -> str:
    if isinstance(error, TimeoutError):
        return "it does not answer in time"
    if isinstance(error, ConnectionRefusedError):
        return "the connection was refused"
    return str(error) or type(error).__name__


async def read_attribute(client: Client, nodes: Sequence[ua.NodeId], attribute: ua.AttributeIds) -> list[ua.DataValue]:
    values = []
    for start in range(0, len(nodes), NODES_PER_REQUEST):
        wanted = [ua.ReadValueId(node, attribute) for node in nodes[start : start + NODES_PER_REQUEST]]
        request = ua.ReadParameters(TimestampsToReturn=ua.TimestampsToReturn.Both, NodesToRead=wanted)
        values += await client.uaclient.read(request)
    return values


async def server_time(client: Client) -> int:
    return instant_of(await client.get_node(ua.ObjectIds.Server_ServerStatus_CurrentTime).read_value())


def instant_of(moment: datetime | None) -> int:
    """0 where there is no time, which OPC UA also writes as the year 1601."""
    return max(0, (moment - _EPOCH) // _MILLISECOND) if moment else 0


def moment_of(instant: int) -> datetime:
    return _EPOCH + instant * _MILLISECOND
