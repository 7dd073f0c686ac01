"""Hosts in network namespaces of the test's own, joined by a bridge that leads nowhere else."""

import os
import shutil
import signal
import subprocess
from contextlib import ExitStack, contextmanager, suppress
from uuid import uuid4

import pytest
from clusters.rig import output_of, wait_until

LOGIN_INTERFACE, WORKER_INTERFACE = "login0", "work0"


def need(*programs):
    if missing := [program for program in programs if not shutil.which(program)]:
        pytest.skip(f"{', '.join(missing)} is not on the PATH")


class Network:
    """The host `login` has 10.77.0.1, and the others follow."""

    def __init__(self, stack, folder):
        self._stack = stack
        self._folder = folder
        self._prefix = f"geodose-{uuid4().hex[:6]}-"
        self.addresses = {}
        try:
            self._add_namespace("switch")
        except subprocess.CalledProcessError as error:
            pytest.skip(f"network namespaces cannot be made here: {error.stderr.strip()}")
        self._ip("switch", "link add name lan up type bridge")

    def add(self, host):
        self._add_namespace(host)
        self.addresses[host] = f"10.77.0.{len(self.addresses) + 1}"
        interface = LOGIN_INTERFACE if host == "login" else WORKER_INTERFACE
        peer = f"peer name {interface} netns {self._prefix}{host}"
        self._ip("switch", f"link add name {host} up master lan type veth {peer}")
        self._ip(host, f"address add {self.addresses[host]}/24 dev {interface}")
        self._ip(host, f"link set {interface} up", "link set lo up")

    def on(self, host):
        """The words that start a program there."""
        return ["ip", "netns", "exec", self._prefix + host]

    def host_of(self, pid):
        return output_of("ip", "netns", "identify", str(pid)).strip().removeprefix(self._prefix)

    def processes(self, host):
        return list(map(int, output_of("ip", "netns", "pids", self._prefix + host).split()))

    def cut(self, host):
        """Its packets vanish, and neither side is told."""
        self._ip("switch", f"link set {host} nomaster")

    def heal(self, host):
        self._ip("switch", f"link set {host} master lan")

    def impair(self, host, delay_ms, loss_percent):
        """Both ways. A program carries the packets, for not every kernel has netem."""
        need("vde_switch", "wirefilter")
        self._ip(
            "switch",
            *(f"tuntap add {tap} mode tap" for tap in ("near", "far")),
            "link add name side up type bridge",
            f"link set {host} master side",
            "link set near up master side",
            "link set far up master lan",
        )
        hub = self._folder / "hub"
        self._start("vde_switch", "--hub", "--nostdin", "--tap", "near", "--sock", hub)
        wait_until((hub / "ctl").exists)
        faults = "-d", f"{delay_ms}+{delay_ms // 4}", "-l", loss_percent
        self._start("wirefilter", "-v", f"{hub}:tap://far", *faults)

    def _start(self, *words):
        process = subprocess.Popen(
            [*self.on("switch"), *map(str, words)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        self._stack.enter_context(process)
        self._stack.callback(process.kill)

    def _add_namespace(self, host):
        output_of("ip", "netns", "add", self._prefix + host)
        self._stack.callback(self._remove_namespace, host)

    def _remove_namespace(self, host):
        for pid in self.processes(host):  # only this test can have started them
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        output_of("ip", "netns", "delete", self._prefix + host)

    def _ip(self, host, *commands):
        for command in commands:
            output_of("ip", "-n", self._prefix + host, *command.split())


@contextmanager
def network_of(folder, *hosts):
    need("ip")
    with ExitStack() as stack:
        network = Network(stack, folder)
        for host in ("login", *hosts):
            network.add(host)
        yield network


@contextmanager
def small_disk(folder, megabytes):
    """`folder` becomes a file system of its own."""
    need("mount")
    folder.mkdir(exist_ok=True)
    try:
        output_of("mount", "-t", "tmpfs", "-o", f"size={megabytes}m", "tmpfs", folder)
    except subprocess.CalledProcessError as error:
        pytest.skip(f"a file system cannot be mounted here: {error.stderr.strip()}")
    try:
        yield
    finally:
        output_of("umount", "--lazy", folder)


def blind_to(folder):
    """The words that start a program which finds `folder` empty."""
    need("unshare")
    words = ["unshare", "--mount", "--uts", "sh", "-c"]
    words += ['mount -t tmpfs tmpfs "$0" && hostname blind && exec "$@"', str(folder)]
    if (trial := subprocess.run([*words, "true"], capture_output=True, text=True)).returncode:
        pytest.skip(f"mount namespaces cannot be made here: {trial.stderr.strip()}")
    return words
