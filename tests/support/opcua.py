"""A real OPC UA server, asyncua's, on loopback. Its history outlives a restart, as a historian's does."""

import asyncio
import hashlib
import ipaddress
import threading
from datetime import UTC, datetime

from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.crypto import cert_gen
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.history import HistoryDict
from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID

from stagewatch.transforms.core.clock import wall_clock
from support.broker import free_port

NAMESPACE = "urn:test:mill"
POLICY = ua.SecurityPolicyType
ENCRYPTED = (POLICY.Basic256Sha256_SignAndEncrypt,)


def issue(folder, name, issuer=None, host="127.0.0.1"):
    """Write NAME.der and NAME.key. The name `authority` makes one."""
    key = cert_gen.generate_private_key()
    names = [x509.UniformResourceIdentifier(f"urn:test:{name}"), x509.IPAddress(ipaddress.ip_address(host))]
    uses = [ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH] * (name != "authority")
    if issuer:
        request = cert_gen.generate_app_certificate_signing_request(key, name, {}, names, uses)
        certificate = cert_gen.sign_certificate_request(request, *issuer)
    else:
        certificate = cert_gen.generate_self_signed_app_certificate(key, name, {}, names, uses)
    (folder / f"{name}.der").write_bytes(certificate.public_bytes(Encoding.DER))
    (folder / f"{name}.key").write_bytes(cert_gen.dump_private_key_as_pem(key))
    return certificate, key


def data_value(value, time, status="Good", received=None):
    stamps = [datetime.fromtimestamp(instant / 1000, UTC) for instant in (time, received or time)]
    return ua.DataValue(ua.Variant(value), ua.StatusCode(getattr(ua.StatusCodes, status)), *stamps)


class _Users:
    def __init__(self, logins):
        self.logins = logins

    def get_user(self, iserver, username=None, password=None, certificate=None):
        known = not self.logins or (username, password) in self.logins or certificate in self.logins
        return User(role=UserRole.User) if known else None


class OpcUaServer:
    """`variables` has each one's first value by its path; `properties` may give it such as `EURange`.

    `logins` are names with their passwords, and users' certificates. `trusts` judges a client's certificate.
    """

    def __init__(self, folder, variables, properties=None, policies=ENCRYPTED, logins=(), **options):
        self.folder, self.variables, self.properties = folder, dict(variables), properties or {}
        self.policies, self.logins, self.trusts = policies, logins, options.get("trusts")
        self.url = f"opc.tcp://127.0.0.1:{free_port()}"
        self.history = HistoryDict(max_history_data_response_size=400)  # so that long reads come in pages
        self.historized = set(self.variables) - set(options.get("no_history", ()))
        self._present, self._server, self._starts = {}, None, 0
        self._runner, self._done = asyncio.Runner(loop_factory=asyncio.new_event_loop), asyncio.Event()
        folder.mkdir(exist_ok=True)
        if not (folder / "server.der").exists():
            issue(folder, "server")
        self.fingerprint = hashlib.sha256((folder / "server.der").read_bytes()).hexdigest()

    def __enter__(self):
        def run():
            with self._runner:  # which ends the server's tasks
                self._runner.run(self._done.wait())

        self._loop = self._runner.get_loop()
        threading.Thread(target=run, daemon=True).start()
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        self._loop.call_soon_threadsafe(self._done.set)

    def call(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(120)

    def start(self):
        self.call(self._start())

    def stop(self):
        server, self._server = self._server, None
        if server:
            self.call(server.stop())

    def write(self, values, time=None, status="Good", received=None):
        """Change these variables. The historian records that even while the server is down."""

        async def work():
            for path, value in values.items():
                self._present[path] = sent = data_value(value, time or wall_clock(), status, received)
                self.record(path, [sent])
                if self._server:
                    await self._server.write_attribute_value(self._node(path), sent)

        self.call(work())

    def record(self, path, values):
        self.history._datachanges.setdefault(path, []).extend(values)

    def _node(self, path):
        return ua.NodeId(path, self._namespace)

    async def _start(self):
        server = Server(user_manager=_Users(self.logins))
        await server.init()
        await server.set_application_uri("urn:test:server")
        server.set_endpoint(self.url)
        server.set_security_policy(list(self.policies))
        await server.load_certificate(self.folder / "server.der")
        await server.load_private_key((self.folder / "server.key").read_bytes(), format="pem")
        server.set_certificate_validator(self._validate)
        self._starts += 1
        for number in range(self._starts):  # its namespace gets another number at each start
            await server.register_namespace(f"urn:test:other{number}")
        self._namespace = await server.register_namespace(NAMESPACE)
        read = self.history.read_node_history
        server.iserver.history_manager.storage.read_node_history = lambda node, *rest: read(node.Identifier, *rest)
        folders = {"": server.nodes.objects}
        for path, value in self.variables.items():
            parts = path.split("/")
            for depth, name in enumerate(parts[:-1], 1):
                if (whole := "/".join(parts[:depth])) not in folders:
                    parent = folders["/".join(parts[: depth - 1])]
                    folders[whole] = await parent.add_folder(self._node(whole), f"{self._namespace}:{name}")
            parent = folders["/".join(parts[:-1])]
            node = await parent.add_variable(self._node(path), f"{self._namespace}:{parts[-1]}", value)
            for name, content in self.properties.get(path, {}).items():
                await node.add_property(self._node(f"{path}.{name}"), f"0:{name}", content)
            if path in self.historized:
                self.record(path, [])
                await node.write_attribute(ua.AttributeIds.Historizing, ua.DataValue(True))
            first = data_value(value, wall_clock() - 3_600_000)
            await server.write_attribute_value(node.nodeid, self._present.setdefault(path, first))
        for path, sent in list(self._present.items()):
            await server.write_attribute_value(self._node(path), sent)
        self._server = server
        await server.start()

    async def _validate(self, certificate, _):
        if self.trusts and not self.trusts(certificate):
            raise ServiceError(ua.StatusCodes.BadCertificateUntrusted)
