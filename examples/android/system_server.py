"""Starts an app for each connection to the socket `activity`, by a request to the primary zygote.

A client sends the app's name on a line. The connection then becomes the app's stdio.
"""

import os
import socket
import struct

import framework

APP_UID = 10057
APP = """import framework, os, sys
print(sys.argv[1], "runs as", os.getuid(), "in generation", framework.GENERATION)"""


def start_app(name: str, stdio: int) -> int:
    """Returns the app's pid, or -1."""
    words = ["--runtime-args", f"--setuid={APP_UID}", f"--setgid={APP_UID}", f"--nice-name={name}",
             "--", "-c", APP.replace("\n", "; "), name]
    with socket.socket(socket.AF_UNIX) as zygote:
        zygote.connect(os.path.join(os.path.dirname(os.environ["BROOD_SOCKET"]), "zygote"))
        socket.send_fds(zygote, ["\n".join([str(len(words)), *words, ""]).encode()], [stdio] * 3)
        pid: int = struct.unpack(">i?", zygote.recv(5, socket.MSG_WAITALL))[0]
    return pid


def main() -> None:
    print("system_server is up in generation", framework.GENERATION, flush=True)
    activity = socket.socket(fileno=int(os.environ["ANDROID_SOCKET_activity"]))
    while True:
        client, _ = activity.accept()
        with client, client.makefile() as lines:
            name = lines.readline().strip()
            if start_app(name, client.fileno()) < 0:
                print("system_server could not start", repr(name), flush=True)


if __name__ == "__main__":
    main()
