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
        self.deployment, self.log, self.process = deployment, log, None
        self.turns = threading.Semaphore(2)

    def start(self, **variables):
        self.stop()
        self.process = subprocess.Popen(
            [sys.executable, APP, "0"], stdout=subprocess.PIPE, stderr=self.log,
            env={**os.environ, "DATABASE_URL": self.deployment.url(), **variables})
        self.port = int(self.process.stdout.readline())

    def stop(self):
        if self.process is not None:
            self.process.terminate()
            self.process.communicate()

    def post(self, action, **form):
        with self.turns:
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
        clients = [pool.submit(use, service, client, rounds, stop) for client in (0, 1)]
        try:
            searchable.sql("ALTER TABLE users DROP CONSTRAINT users_email_key")
            under_load("encrypt-column", *COLUMN)
            # The swap: requests wait, as they would at a proxy, until the next release is up.
            with service.turns, service.turns:
                searchable.command("encrypt-column", *COLUMN, "--finish")
                searchable.sql("CREATE UNIQUE INDEX ON users (ue_tag(email))")
                service.start(UE_KEY_FILE=str(searchable.key_file))
            searchable.log_start = os.path.getsize(f"{searchable.server}/log")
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
    assert not searchable.log_holds("@example")
