"""Plays the kubelet against a real containerd. Runs under ./isolated.

The field numbers are those of the Container Runtime Interface, runtime.v1.
"""

import hashlib
import io
import json
import re
import subprocess
import tarfile
import time
import unittest
from pathlib import Path

import grpc

SOCKET = "/run/containerd/containerd.sock"
IMAGE = "localhost/busybox:test"
EXITED = 2


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def encode(message):
    """From {FIELD: VALUE}, where a value is a number, text, a message, or a list of those."""
    data = b""
    for field, values in message.items():
        for value in values if isinstance(values, list) else [values]:
            if isinstance(value, int):
                data += varint(field << 3) + varint(value)
            else:
                content = encode(value) if isinstance(value, dict) else value.encode()
                data += varint(field << 3 | 2) + varint(len(content)) + content
    return data


def decode(data):
    """To {FIELD: number or bytes}."""
    stream, message = io.BytesIO(data), {}

    def number():
        (byte,) = stream.read(1)
        return byte if byte < 128 else byte & 127 | number() << 7

    while stream.tell() < len(data):
        key = number()
        message[key >> 3] = stream.read(number()) if key & 7 == 2 else number()
    return message


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not (found := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
    return found


def tar(files):
    data = io.BytesIO()
    with tarfile.open(fileobj=data, mode="w") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size, entry.mode = len(content), 0o755
            archive.addfile(entry, io.BytesIO(content))
    return data.getvalue()


def make_image():
    """Busybox alone. It is the pod's pause image too."""
    layer = tar({"busybox": Path("/bin/busybox").read_bytes()})
    config = {
        "os": "linux",
        "architecture": subprocess.getoutput("dpkg --print-architecture"),
        "config": {"Entrypoint": ["/busybox", "sleep", "6000"]},
        "rootfs": {"type": "layers", "diff_ids": ["sha256:" + hashlib.sha256(layer).hexdigest()]},
    }
    manifest = [{"Config": "config.json", "RepoTags": [IMAGE], "Layers": ["layer.tar"]}]
    return tar({"layer.tar": layer, "config.json": json.dumps(config).encode(),
                "manifest.json": json.dumps(manifest).encode()})


def configure():
    Path("cni").mkdir()
    Path("cni/pods.conflist").write_text(json.dumps({
        "cniVersion": "0.4.0", "name": "pods",
        "plugins": [{"type": "ptp", "ipam": {
            "type": "host-local", "subnet": "198.51.100.0/24", "dataDir": "/run/site/ipam"}}],
    }))
    shipped = Path("/run/shipped/containerd.toml").read_text()
    Path("config.toml").write_text(f"""
        version = 2
        root = "/run/site/root"
        disabled_plugins = ["io.containerd.internal.v1.opt", "io.containerd.snapshotter.v1.aufs"]
        [plugins."io.containerd.grpc.v1.cri"]
          sandbox_image = "{IMAGE}"
          restrict_oom_score_adj = true
          disable_apparmor = true
        [plugins."io.containerd.grpc.v1.cri".cni]
          bin_dir = "/usr/lib/cni"
          conf_dir = "/run/site/cni"
        [plugins."io.containerd.grpc.v1.cri".containerd]
          snapshotter = "native"
          default_runtime_name = "absent"
        [plugins."io.containerd.grpc.v1.cri".containerd.runtimes.absent]
          runtime_type = "io.containerd.absent.v1"
        {shipped.replace("SystemdCgroup = true", "SystemdCgroup = false")}""")


class Pod(unittest.TestCase):
    def call(self, method, request, service="RuntimeService"):
        send = self.channel.unary_unary(f"/runtime.v1.{service}/{method}", encode, decode)
        return send(request, timeout=60, wait_for_ready=True)

    def has_image(self):
        try:
            return self.call("ImageStatus", {1: {1: IMAGE}}, "ImageService")
        except grpc.RpcError as error:
            self.assertIn("not initialized", error.details())

    def setUp(self):
        # The CNI library keeps its results here, and cannot be told otherwise.
        subprocess.run(["mount", "-t", "tmpfs", "none", "/var/lib"], check=True)
        configure()
        containerd = subprocess.Popen(["containerd", "-c", "config.toml", "-l", "warn"])
        self.addCleanup(containerd.wait)
        self.addCleanup(containerd.terminate)
        wait_for(Path(SOCKET).exists)
        subprocess.run(
            ["ctr", "--timeout", "60s", "-n", "k8s.io", "images", "import", "--snapshotter",
             "native", "-"], input=make_image(), check=True, stdout=subprocess.DEVNULL)
        self.channel = grpc.insecure_channel(f"unix://{SOCKET}")
        self.addCleanup(self.channel.close)
        wait_for(self.has_image)

    def start(self, name, script):
        config = {1: {1: name}, 2: {1: IMAGE}, 3: ["/busybox", "sh", "-c", script], 11: name,
                  15: {1: {1: 100_000, 2: 100_000, 4: 32 << 20}, 2: {3: {2: 1}}}}  # its own pids
        container = self.call("CreateContainer", {1: self.pod, 2: config, 3: self.pod_config})[1]
        self.call("StartContainer", {1: container.decode()})
        return container.decode()

    def exit_code(self, container):
        def status():
            found = decode(self.call("ContainerStatus", {1: container})[1])
            return found if found.get(3) == EXITED else None

        return wait_for(status).get(7, 0)

    def containers(self):
        command = ["brood-oci", "--root", "/run/containerd/runc/k8s.io", "list", "--quiet"]
        return set(subprocess.check_output(command, text=True).split())

    def test_a_pod_of_the_runtime_class_runs_its_containers(self):
        runtime_class = Path("/run/shipped/runtime-class.yaml").read_text()
        (handler,) = re.findall(r"^handler: (\S+)$", runtime_class, re.MULTILINE)
        self.pod_config = {1: {1: "web", 2: "uid", 3: "default"}, 2: "web-0", 3: "/run/site/logs",
                           8: {1: "/pods", 2: {1: {2: 1}}}}
        self.pod = self.call("RunPodSandbox", {1: self.pod_config, 2: handler})[1].decode()

        server = self.start("server", "echo served >/page; exec /busybox httpd -f -h / -p 8080")
        self.assertEqual(self.containers(), {self.pod, server})
        reply = self.call("ExecSync", {1: server, 2: ["/busybox", "hostname"], 3: 60})
        self.assertEqual(reply, {1: b"web-0\n"})

        # A pod's containers share its loopback.
        client = self.start(
            "client", "until /busybox wget -qO- 127.0.0.1:8080/page; do :; done; exit 3")
        self.assertEqual(self.exit_code(client), 3)
        wait_for(lambda: "stdout F served\n" in Path("logs/client").read_text())
        hog = self.start("hog", "exec /busybox dd if=/dev/zero of=/dev/null bs=128M count=1")
        self.assertEqual(self.exit_code(hog), 137)

        self.call("StopPodSandbox", {1: self.pod})
        self.assertEqual(self.exit_code(server), 137)
        self.call("RemovePodSandbox", {1: self.pod})
        self.assertEqual(self.containers(), set())


if __name__ == "__main__":
    unittest.main()
