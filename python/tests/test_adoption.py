"""A project goes from plain to encrypted, with migrations that also serve a new database."""
import os
import subprocess
import sys
import time

import pytest
from support import Deployment, python
from test_migrations import ALEMBIC_ENVIRONMENT

SETTINGS = """
import os, ue
SECRET_KEY, INSTALLED_APPS, DEFAULT_AUTO_FIELD = "x", ["app"], "django.db.models.AutoField"
DATABASES = {"default": {"ENGINE": "django.db.backends.postgresql", "NAME": os.environ["NAME"],
                         "HOST": os.environ["HOST"]}}
UE_KEYS = ue.LiveKeyring("pii", "pii.key")
"""
PLAIN = """
from django.db import models

class Person(models.Model):
    team = models.IntegerField(default=0)
    email = models.EmailField(unique=True)
    nick = models.CharField(max_length=30, null=True)
    born = models.DateField(null=True, db_index=True)
    age = models.PositiveIntegerField(null=True)

    class Meta:
        constraints = [models.UniqueConstraint(fields=["team", "nick"], name="by_team")]
"""
ENCRYPTED = """
from django.db import models
from ue.django import *

class Person(models.Model):
    team = models.IntegerField(default=0)
    email = EncryptedEmailField(search="email:casefold", unique=True, MORE)
    nick = EncryptedCharField(max_length=30, null=True, search="nick", MORE)
    born = EncryptedDateField(null=True, MORE)
    age = EncryptedIntegerField(null=True, context="age", MORE)

    class Meta:
        constraints = [UniqueTags(fields=["team", "nick"], name="by_team")]
"""
CLIENT = """
import datetime, itertools, os, sys
import django
django.setup()
from django.db import IntegrityError, connection, transaction
from app.models import Person

people, born = Person.objects, datetime.date(1815, 12, 10)
for n in itertools.count():
    secret = "hush" if os.path.exists("swapped") else "word"
    email = f"{secret}{sys.argv[1]}.{n}@x.org"
    person = people.create(email=email, age=n)
    with transaction.atomic():
        assert people.select_for_update().get(email__iexact=email.upper()).age == n
        people.filter(email__in=[email, "none"]).update(born=born, nick=email)
    person.age = n + 1
    people.bulk_update([person], ["age"])
    assert [(p.email, p.born, p.age) for p in people.filter(nick=email)] == [(email, born, n + 1)]
    if sys.argv[1] == "0":
        assert [p.nick for p in people.filter(email=email).iterator()] == [email]
    try:
        people.create(email=email)
        sys.exit("uniqueness has lapsed")
    except IntegrityError:
        connection.close()
    print(flush=True)
    if os.path.exists("stop"):
        break
"""
TABLE = "--table=app_person"
LABELS = "--search=email=email:casefold", "--search=nick=nick"
THREE = "--column=email", "--column=nick", "--column=born"


def schema_of(deployment):
    """A converted column becomes its table's last, so the lines are sorted."""
    dump = subprocess.run(["pg_dump", "-s", deployment.conninfo], capture_output=True, text=True,
                          check=True).stdout
    return sorted(line.rstrip(",") for line in dump.splitlines() if line[:1] not in "-\\")


@pytest.fixture
def empty(searchable, tmp_path):
    (tmp_path / f"new_{tmp_path.name}").mkdir()
    return Deployment(searchable.server, tmp_path / f"new_{tmp_path.name}")


class Site:
    def __init__(self, production, folder):
        self.production, self.folder = production, folder
        (folder / "app").mkdir()
        (folder / "site_.py").write_text(SETTINGS)

    def manage(self, *arguments, on=None):
        on = on or self.production
        return python(self.folder, "-m", "django", *arguments, NAME=on.name, HOST=on.server)

    def release(self, models):
        (self.folder / "app/models.py").write_text(models)
        self.manage("makemigrations", "app", "--noinput")

    def copy(self):
        self.production.command("encrypt-column", TABLE, *THREE, *LABELS)
        self.production.command("encrypt-column", TABLE, "--column=age", "--context=age")

    def swap(self):
        self.production.command("encrypt-column", TABLE, *THREE, "--column=age", "--finish")


@pytest.fixture
def site(searchable, tmp_path):
    made = Site(searchable, tmp_path)
    made.release(PLAIN)
    made.manage("migrate")
    searchable.sql("INSERT INTO app_person (team, email, born) VALUES (0, 'first@x.org', now());"
                   "CREATE VIEW mail AS SELECT email FROM app_person")
    return made


@pytest.fixture
def pooler(searchable, tmp_path_factory):
    folder = tmp_path_factory.mktemp("p")
    (folder / "users").write_text(f'"{searchable.sql("SELECT user")[0][0]}" ""\n')
    (folder / "ini").write_text(
        f"[databases]\n* = host={searchable.server} pool_size=2\n[pgbouncer]\nlisten_port = 5432\n"
        f"unix_socket_dir = {folder}\npool_mode = transaction\nauth_type = trust\n"
        f"auth_file = {folder}/users\n")
    with subprocess.Popen(["pgbouncer", "-q", folder / "ini"]) as process:
        while not (folder / ".s.PGSQL.5432").exists():
            assert process.poll() is None
            time.sleep(0.01)
        yield str(folder)
        process.kill()


def test_django_under_load(site, searchable, empty, pooler, tmp_path):
    unique_index = "SELECT indexrelid FROM pg_index WHERE indisunique AND indkey = '3'" \
                   " AND indrelid = 'app_person'::regclass"
    before = searchable.sql(unique_index)
    site.release(ENCRYPTED.replace("MORE", "converting=True"))
    site.manage("migrate")
    assert searchable.sql(unique_index) == before != []
    clients = [subprocess.Popen(
        [sys.executable, "-B", "-c", CLIENT, str(n)], cwd=tmp_path, stdout=subprocess.PIPE,
        env={**os.environ, "DJANGO_SETTINGS_MODULE": "site_", "NAME": searchable.name,
             "HOST": host}) for n, host in enumerate([searchable.server, pooler, pooler, pooler])]
    try:
        assert all(client.stdout.readline() for client in clients)
        for mistake in "--search=email", "--context=email":
            with pytest.raises(AssertionError, match="with label email:casefold and no context"):
                searchable.command("encrypt-column", TABLE, "--column=email", mistake)
        site.swap()
        (tmp_path / "swapped").touch()
        while searchable.sql("SELECT count(*) < 12 FROM app_person a, pg_attribute"
                             " WHERE (attrelid, attname) = (a.tableoid, 'email')"
                             " AND age(a.xmin) < age(pg_attribute.xmin)") == [(True,)]:
            assert all(client.poll() is None for client in clients)
    finally:
        (tmp_path / "stop").touch()
        statuses = [client.communicate() and client.returncode for client in clients]
    assert statuses == [0] * 4
    site.manage("migrate", "app", "0001", on=empty)
    empty.sql("CREATE VIEW mail AS SELECT email FROM app_person")
    for models in "converting=True", "":
        site.release(ENCRYPTED.replace("MORE", models))
        for database in searchable, empty:
            site.manage("migrate", on=database)
        assert schema_of(empty) == schema_of(searchable)
    assert "UNIQUE INDEX by_team" in "".join(schema_of(empty))
    empty.sql("DROP VIEW mail")
    site.manage("migrate", "app", "0001", on=empty)
    assert "ue_" not in "".join(line for line in schema_of(empty) if "EXTENSION" not in line)


def test_django_when_the_swap_comes_first(site, searchable, empty):
    site.release(ENCRYPTED.replace("MORE", ""))
    with pytest.raises(AssertionError, match="HINT.*ue encrypt-column"):
        site.manage("migrate")
    with pytest.raises(AssertionError, match="ue_ciphertext and character varying cannot be"):
        site.manage("shell", "-c", "from app.models import Person;"
                                   " Person.objects.update(email='hush')")
    searchable.sql("DROP VIEW mail; ALTER TABLE app_person DROP CONSTRAINT app_person_age_check;"
                   "DO $$ BEGIN EXECUTE 'DROP INDEX ' || (SELECT indexname FROM pg_indexes"
                   " WHERE indexdef ~ '[(]born'); END $$")
    site.copy()
    searchable.command("encrypt-column", TABLE, "--column=age", "--abandon")
    with pytest.raises(AssertionError, match="column age .* has no copy yet"):
        site.swap()
    searchable.command("encrypt-column", TABLE, "--column=age", "--context=typo", "--finish")
    searchable.command("encrypt-column", TABLE, *THREE, "--finish")
    with pytest.raises(AssertionError, match="encrypted with another context"):
        site.manage("migrate")
    searchable.command("decrypt-column", TABLE, "--column=age", "--type=int", "--finish")
    site.copy()
    site.swap()
    for database in searchable, empty:
        site.manage("migrate", on=database)
    assert schema_of(empty) == schema_of(searchable)


def models_with(fields, meta="pass"):
    return ("from django.db import models\nfrom ue.django import *\nclass Person(models.Model):\n"
            f"    team = models.IntegerField(default=0)\n    {fields}\n    class Meta: {meta}\n")


def test_django_keeps_what_it_does_not_own(searchable, empty, tmp_path):
    site = Site(searchable, tmp_path)
    plain = ("nick = models.CharField(max_length=5, db_index=True);"
             " pay = models.DecimalField(max_digits=9, decimal_places=2, null=True)")
    sealed = ("nick = EncryptedCharField(max_length=5, search='nick', converting=True); pay ="
              " EncryptedDecimalField(max_digits=9, decimal_places={}, null=True, converting=True)")
    tags = "constraints = [UniqueTags(fields=['team', 'nick'], name='by_team')]"
    site.release(models_with(plain, "unique_together = [('team', 'nick')]"))
    for database in searchable, empty:
        site.manage("migrate", on=database)
        database.sql("CREATE UNIQUE INDEX by_hand ON app_person (nick)")
    searchable.sql("INSERT INTO app_person (team, nick, pay) VALUES (0, 'ada', 1.5)")
    site.release(models_with(sealed.format(3), tags))
    with pytest.raises(AssertionError, match="another scale"):
        site.manage("migrate")
    next(tmp_path.glob("app/migrations/0002*.py")).unlink()
    site.release(models_with(sealed.format(2), tags))
    site.manage("migrate")
    searchable.sql("CREATE VIEW nicks AS SELECT nick FROM app_person")
    site.manage("migrate", "app", "0001")
    searchable.sql("DROP VIEW nicks")
    for database in searchable, empty:
        site.manage("migrate", on=database)
    searchable.command("encrypt-column", TABLE, "--column=nick", "--column=pay", "--finish")
    assert schema_of(empty) == schema_of(searchable)
    assert "UNIQUE INDEX by_hand" in "".join(schema_of(empty))

    site.manage("shell", "-c", "from app.models import Person; Person.objects.update(nick='x' * 9)")
    searchable.command("decrypt-column", TABLE, "--column=nick", "--column=pay", "--finish")
    with pytest.raises(AssertionError, match="would cut or round"):
        site.manage("migrate", "app", "0001")


ALEMBIC_MODELS = """
import sqlalchemy as sa
import ue
from ue.sqlalchemy import EncryptedDate, EncryptedText

keys, metadata = ue.LiveKeyring("pii", "pii.key"), sa.MetaData()
people = sa.Table("people", metadata, sa.Column("id", sa.Integer, primary_key=True),
                  sa.Column("team", sa.Integer), sa.Column("email", {0}, unique=True),
                  sa.Column("nick", {1}), sa.Column("born", {2}))
{3}
"""


ENVIRONMENT = "import os" + ALEMBIC_ENVIRONMENT.replace("URL", "os.environ['URL']").replace(
    ", compare_type=True", ", as_sql=context.is_offline_mode()")


def alembic_project(production, folder):
    def alembic(*arguments, on=production):
        return python(folder, "-c", "import alembic.config; alembic.config.main()", *arguments,
                      URL=on.url())

    def release(name, *parts):
        (folder / "models.py").write_text(ALEMBIC_MODELS.format(*parts))
        alembic("revision", "--autogenerate", "--rev-id", name)
        alembic("upgrade", "head")
        return (folder / f"migrations/versions/{name}_.py").read_text()

    alembic("init", "migrations")
    (folder / "migrations/env.py").write_text(ENVIRONMENT)
    return alembic, release


def test_alembic(searchable, empty, tmp_path):
    def encrypted(more):
        return (f'EncryptedText(keys, search="email:casefold", {more})',
                f'EncryptedText(keys, search="5%", {more})',
                f'EncryptedDate(keys, context_column="id", {more})',
                'sa.Index("by_team", people.c.team, people.c.nick.tag, unique=True)')

    alembic, release = alembic_project(searchable, tmp_path)
    release("plain", "sa.String(30)", "sa.Text", "sa.Date",
            'sa.UniqueConstraint(people.c.team, people.c.nick, name="by_team")')
    plain = schema_of(searchable)
    searchable.sql("INSERT INTO people VALUES (1, 1, 'a', 'b', now())")
    indexes = "SELECT indexrelid FROM pg_index WHERE indrelid = 'people'::regclass ORDER BY 1"
    before = searchable.sql(indexes)
    release("converting", *encrypted("converting=True"))
    assert searchable.sql(indexes)[:-1] == before, "only the index on nick is new"
    assert "op." not in release("waiting", *encrypted("converting=True"))
    for columns in ("--column=email", "--column=nick"), ("--column=born",):
        searchable.command("encrypt-column", "--table=people", *columns, "--finish")
    assert "op." not in release("encrypted", *encrypted(""))
    alembic("upgrade", "head", on=empty)
    assert schema_of(empty) == schema_of(searchable)
    alembic("downgrade", "plain", on=empty)
    assert schema_of(empty) == plain
    script = alembic("downgrade", "converting:plain", "--sql")
    assert script.index("It holds ciphertexts") < script.index("ALTER COLUMN email TYPE")


def test_alembic_goes_by_an_index_and_not_by_its_name(searchable, tmp_path):
    alembic, release = alembic_project(searchable, tmp_path)
    sealed = 'EncryptedText(keys, search="nick", converting=True)'
    where = "unique=True, postgresql_where=people.c.team == 1"
    release("plain", "sa.Text", "sa.Text", "sa.Date",
            f'sa.Index("some_of", people.c.nick, {where})\n'
            'sa.Index("kept", people.c.team, people.c.nick, unique=True)')
    plain = schema_of(searchable)
    searchable.sql("INSERT INTO people VALUES (1, 1, 'a', 'b', now())")
    release("converting", "sa.Text", f"{sealed}, unique=True", "sa.Date",
            f'sa.Index("others", people.c.id, people.c.nick.tag, {where})\n'
            'sa.Index("kept", people.c.team, people.c.nick.tag, unique=True)')
    assert searchable.sql("SELECT left(indexname, 6), indexdef ~ 'WHERE' FROM pg_indexes WHERE"
                          " indexdef ~ 'UNIQUE.*nick' ORDER BY 1") == [
        ("kept", False), ("others", True), ("ue_tag", False)]
    alembic("downgrade", "plain")
    assert [line for line in schema_of(searchable) if "INDEX kept" in line or "ue_" in line] == [
        line for line in plain if "INDEX kept" in line]
