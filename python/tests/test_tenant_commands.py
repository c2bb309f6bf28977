"""Applications with tenant_column= that go on working while the --tenants commands run."""
import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
import sqlalchemy as sa
import test_django  # noqa: F401 (It has the settings.)
from django.conf import settings
from django.db import DatabaseError, connection, models
from sqlalchemy.orm import Session, declarative_base
from support import Tenancy, run, until

import ue
from ue.django import EncryptedTextField
from ue.sqlalchemy import EncryptedText

OPTIONS = {"tenant_column": "tenant", "search": "c", "context_column": "id", "converting": True}
COLUMN = "--table=t", "--column=c"


class Busy(models.Model):
    tenant = models.TextField()
    c = EncryptedTextField(**OPTIONS)

    class Meta:
        app_label, db_table, managed = "elsewhere", "t", False


class WithDjango:
    def __init__(self, tenancy, tenants, monkeypatch):
        monkeypatch.setattr(settings, "UE_KEYS", tenants, raising=False)
        monkeypatch.setitem(connection.settings_dict, "NAME", tenancy.name)
        monkeypatch.setitem(connection.settings_dict, "HOST", tenancy.server)

    def change(self, row_id, **values):
        row = Busy.objects.get(id=row_id)
        vars(row).update(values)
        row.save(update_fields=None if "tenant" in values else list(values))

    def find(self, tenant, value):
        return list(Busy.objects.filter(tenant=tenant, c=value).values_list("id", "c"))

    def close(self):
        connection.close()


class WithSQLAlchemy:
    def __init__(self, tenancy, tenants, monkeypatch):
        class Row(declarative_base()):
            __tablename__ = "t"
            id = sa.Column(sa.Integer, primary_key=True)
            tenant = sa.Column(sa.Text)
            c = sa.Column(EncryptedText(tenants, **OPTIONS))

        self.Row, self.engine = Row, sa.create_engine(tenancy.url(), future=True)

    def change(self, row_id, **values):
        with Session(self.engine) as session, session.begin():
            session.merge(self.Row(id=row_id, **values))

    def find(self, tenant, value):
        with Session(self.engine) as session:
            return session.query(self.Row.id, self.Row.c).filter_by(tenant=tenant, c=value).all()

    def close(self):
        self.engine.dispose()


@pytest.mark.parametrize("is_shared_first", [False, True])
@pytest.mark.parametrize("kind", [WithDjango, WithSQLAlchemy])
def test_no_value_is_lost_or_missed(server, tmp_path, monkeypatch, kind, is_shared_first):
    def insist(action, *arguments, **options):
        """A key can become old between a statement's making and its arrival."""
        for _ in range(20):
            with suppress(DatabaseError, sa.exc.DBAPIError):
                return action(*arguments, **options)
            time.sleep(0.05)
        return action(*arguments, **options)

    def work():
        try:
            for n in itertools.count():
                row_id = n % 19 + 1
                tenant, value = rows[row_id]
                change = {"c": f"w{n}"} if n % 2 else {"tenant": names[n // 2 % len(names)]}
                insist(app.change, row_id, **change)
                tenant, value = rows[row_id] = change.get("tenant", tenant), change.get("c", value)
                assert insist(app.find, tenant, value) == [(row_id, value)]
                rounds.append(n)
                if done.is_set():
                    break
            for row_id, (tenant, value) in list(rows.items())[:30]:
                assert app.find(tenant, value) == [(row_id, value)]
        finally:
            app.close()

    def let_it_work():
        goal = len(rounds) + 6
        until(lambda: len(rounds) > goal or worker.done())

    def command(name, *options):
        let_it_work()
        run("ue", name, "--tenants", tmp_path, "-d", tenancy.conninfo, *options)

    tenancy, names = Tenancy(server, tmp_path), ["acme", "beta"]
    rounds, done = [], threading.Event()
    tenancy.sql("CREATE TABLE t (id int PRIMARY KEY, tenant text, c text); INSERT INTO t SELECT"
                " n, (ARRAY['acme', 'beta'])[n % 2 + 1], 'v' || n FROM generate_series(1, 100) n")
    rows = {row_id: rest for row_id, *rest in tenancy.sql("TABLE t")}
    encrypt = *COLUMN, "--search=c", "--context-column=id"
    if is_shared_first:
        tenancy.command("encrypt-column", *encrypt, "--finish")
    app = kind(tenancy, ue.Tenants(tmp_path, tenancy.conninfo), monkeypatch)
    with ThreadPoolExecutor() as pool:
        worker = pool.submit(work)
        try:
            if not is_shared_first:
                command("encrypt-column", *encrypt, "--tenant-column=tenant")
            run("ue", "keygen", "-k", tmp_path / "new.key", "--suite=ue128-module", "--search",
                "--authenticate")
            run("ue", "publish", "new", "-k", tmp_path / "new.key", "-d", tenancy.conninfo)
            names.append("new")
            if is_shared_first:
                command("reencrypt", *COLUMN, "--tenant-column=tenant")
            else:
                command("encrypt-column", *encrypt, "--tenant-column=tenant", "--finish")
            command("rotate", "--new-tags")
            command("retire")
            let_it_work()
        finally:
            done.set()
        worker.result()
    command("verify", "--tenant-column=tenant")
    assert tenancy.keys_in("t") == {row_id: tenant for row_id, (tenant, _) in rows.items()}
