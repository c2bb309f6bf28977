"""The example under load, through encrypting its column, two rotations and a retirement."""
import http.client
import itertools
import json
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

APP = Path(__file__).parent.parent / "example" / "app.py"
COLUMN = "--table=users", "--column=email", "--search=users.email:casefold"


class Service:
    def __init__(self, deployment, log):
        self.deployment, self.log = deployment, log
        self.processes = []

    def start(self, **variables):
        """New requests go to this release, and the one before finishes its own."""
        self.processes.append(subprocess.Popen(
            [sys.executable, APP, "0"], stdout=subprocess.PIPE, stderr=self.log,
            env={**os.environ, "DATABASE_URL": self.deployment.url(), **variables}))
        self.port = int(self.processes[-1].stdout.readline())

    def stop(self):
        for process in self.processes:
            process.terminate()
            process.communicate()

    def post(self, action, **form):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=60)
        connection.request("POST", action, json.dumps(form))
        response = connection.getresponse()
        body = response.read()
        connection.close()
        return json.loads(body)["email"] if response.status == 200 else response.status


def use(service, client, rounds, stop):
    for n in itertools.count():
        address, earlier = f"ada{client}.{n}@example.com", f"ada{client}.{n // 2}@example.org"
        moved = address.replace(".com", ".org")
        assert service.post("/sign-up", name="Ada", email=address) == address
        assert service.post("/edit", email=address, new_email=moved) == moved
        assert service.post("/look-up", email=earlier) == earlier
        assert service.post("/sign-up", name="Eve", email=earlier) == 409
        assert service.post("/look-up", email=address) == 404
        rounds.release()
        if stop.wait(0.01):
            return n + 1


def test_no_request_fails(searchable, tmp_path):
    rounds, stop = threading.Semaphore(0), threading.Event()

    def under_load(*command):
        searchable.command(*command)
        while rounds.acquire(blocking=False):
            pass
        assert all(rounds.acquire(timeout=30) for _ in range(10))

    with open(tmp_path / "log", "w") as log, ThreadPoolExecutor() as pool:
        service = Service(searchable, log)
        service.start()
        clients = [pool.submit(use, service, client, rounds, stop) for client in (0, 1, 2)]
        try:
            under_load("encrypt-column", *COLUMN)
            service.start(UE_KEY_FILE=str(searchable.key_file), CONVERTING="1")
            under_load("encrypt-column", *COLUMN)
            under_load("encrypt-column", *COLUMN, "--finish")
            searchable.log_start = os.path.getsize(f"{searchable.server}/log")
            service.start(UE_KEY_FILE=str(searchable.key_file))
            under_load("rotate")
            searchable.add_epoch("--staged", "--new-tags")
            under_load("rotate", "--resume", "--max-rate=100")
            under_load("rotate", "--resume")
            under_load("retire", "--archive", tmp_path / "old.key")
        finally:
            stop.set()
            try:
                users = sum(client.result() for client in clients)
            finally:
                service.stop()
    assert searchable.sql("SELECT ue_epoch(email), count(*) FROM users GROUP BY 1") == [(2, users)]
    assert searchable.sql("SELECT count(*) FROM pg_indexes"
                          " WHERE indexdef ~ 'UNIQUE.*ue_tag'") == [(1,)]
    assert not searchable.log_holds("@example")
