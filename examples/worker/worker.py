"""Serves reports over HTTP on a Unix socket. It parses no upload, and does not import pandas.

usage: worker.py SOCKET
"""

from __future__ import annotations

import os
import signal
import socketserver
import sys
from http.server import BaseHTTPRequestHandler
from urllib.parse import parse_qs, urlsplit

import brood

LARGEST_UPLOAD = 16 << 20
REPORTS = {"/monthly": brood.Remote("reports:monthly")}
executor = brood.Executor("reports", stderr=brood.DEVNULL)


class Handler(BaseHTTPRequestHandler):
    timeout = 60

    def do_POST(self) -> None:
        status, text = self.report()
        body = text.encode(errors="replace")
        self.send_response_only(status)
        self.send_header("Content-Type", "text/csv" if status == 200 else "text/plain")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def report(self) -> tuple[int, str]:
        url = urlsplit(self.path)
        length = self.headers.get("Content-Length", "")
        if url.path not in REPORTS:
            return 404, "there is no such report\n"
        if not length.isdecimal() or int(length) > LARGEST_UPLOAD:
            return 413, f"send a Content-Length of up to {LARGEST_UPLOAD}\n"
        where = parse_qs(url.query).get("where", [""])[0]
        sales = self.rfile.read(int(length))
        try:
            report = executor.submit(REPORTS[url.path], sales, where).result()
        except brood.JobFailed as failure:
            return 422, f"the report was stopped: {failure.job.verdict}\n"
        except brood.RemoteError as error:
            return 400, f"bad request: {error.message}\n"
        except brood.BroodError as error:
            return 503, f"no report: {error}\n"
        except Exception as error:
            return 400, f"bad request: {error}\n"
        # Even the type of a result is the job's choice.
        return (200, report) if isinstance(report, str) else (422, "the report is not text\n")

    def address_string(self) -> str:
        return "local"  # a Unix socket's peer has no address


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit())
    with executor, socketserver.ThreadingUnixStreamServer(sys.argv[1], Handler) as server:
        try:
            server.serve_forever()
        finally:
            os.unlink(sys.argv[1])
