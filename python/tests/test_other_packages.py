"""Packages that copy an encrypted field or its values, as docs/reference/packages.md has them."""
import importlib.util
import json
import os
import re
import subprocess
import textwrap
from pathlib import Path

import psycopg
import pytest
from support import Tenancy, python, run
from test_adoption import SETTINGS
from test_migrations import tag_indexes

IMPORTS = """
import copy, uuid, ue
from django.contrib.auth.base_user import AbstractBaseUser, BaseUserManager
from django.contrib.postgres.fields import ArrayField
from django.db import IntegrityError, models
from django.db.models import Q
from ue.django import *
"""
PRELUDE = """
import django, importlib
django.setup()
from unittest import TestCase
from django.core import checks
from django.core.management import call_command
from app.models import *

raises = TestCase().assertRaisesRegex

def migrate():
    call_command("makemigrations", "app", interactive=False, verbosity=0)
    importlib.invalidate_caches()
    call_command("migrate", verbosity=0)
    call_command("makemigrations", "app", check=True, dry_run=True, verbosity=0)

def findings():
    return sorted((found.id, str(found.obj)) for found in checks.run_checks()
                  if found.id.startswith("ue."))
"""
CONTRIB = """
INSTALLED_APPS += ["django.contrib.auth", "django.contrib.contenttypes"]
"""


@pytest.fixture(autouse=True)
def fast_suite(monkeypatch):
    monkeypatch.setattr("support.SUITE", os.environ.get("UE_TEST_SUITE", "ue128-module"))


def needs(package):
    return pytest.mark.skipif(not importlib.util.find_spec(package), reason=f"no {package}")


class Project:
    """Each run is a process, since Django loads its models once."""

    def __init__(self, deployment, folder, settings=""):
        self.deployment, self.folder = deployment, folder
        (folder / "app").mkdir(exist_ok=True)
        (folder / "site_.py").write_text(SETTINGS + settings)

    def run(self, script, models=None, on=None):
        on = on or self.deployment
        if models is not None:
            (self.folder / "app/models.py").write_text(IMPORTS + textwrap.dedent(models))
        return python(self.folder, "-c", PRELUDE + textwrap.dedent(script), NAME=on.name,
                      HOST=on.server)


def test_a_copy_of_a_field_is_as_unique_as_its_maker_says(searchable, tmp_path):
    Project(searchable, tmp_path, "del UE_KEYS").run("""
        migrate()
        for model in Person, *KEPT, *LOOSENED:
            model.objects.create(email="hush")
        for model in Person, *KEPT:
            with raises(IntegrityError, "ue_tag_email"):
                model.objects.create(email="hush")
        for model in LOOSENED:
            model.objects.create(email="hush")
            assert model.objects.filter(email="hush").count() == 2
        Tightened.objects.create(nick="hush")
        with raises(IntegrityError, "ue_tag_nick"):
            Tightened.objects.create(nick="hush")
        with raises(ue.ArgumentError, "give it a label"):
            with_copy("Unlabelled", "ssn", copy.copy, tighten)
        # Our own copies, in a change of type, must not pass for unique with Django.
        plain = models.TextField(unique=True)
        plain.set_attributes_from_name("email")
        Person.objects.all().delete()
        with django.db.connection.schema_editor() as editor:
            editor.remove_constraint(Person, *Person._meta.constraints)
            editor.alter_field(Person, Person._meta.get_field("email"), plain)
            assert editor._constraint_names(Person, ["email"], unique=True)
        assert findings() == []
        Person._meta.get_field("nick").db_index = True
        assert findings() == [("ue.E001", "app.Person.nick")]
        """, """
        keys = ue.LiveKeyring("pii", "pii.key")

        class Base(models.Model):
            email = EncryptedTextField(keys, search="email", unique=True)
            class Meta:
                abstract = True

        class Person(Base):
            nick = EncryptedTextField(keys, search="nick")
            ssn = EncryptedTextField(keys)

        def loosen(field):
            if field.unique:
                vars(field).pop("unique", None)
                field._unique, field.db_index = False, True

        def tighten(field):
            field._unique = True

        def with_copy(model, name, copier, change=id):
            field = copier(Person._meta.get_field(name))
            change(field)
            return type(model, (models.Model,), {"__module__": __name__, name: field})

        COPIERS = list(enumerate([copy.copy, copy.deepcopy, lambda field: field.clone()]))
        KEPT = [with_copy(f"Kept{n}", "email", copier) for n, copier in COPIERS]
        LOOSENED = [with_copy(f"Loose{n}", "email", copier, loosen) for n, copier in COPIERS]
        Tightened = with_copy("Tightened", "nick", copy.copy, tighten)
        """)
    assert searchable.sql("SELECT indexdef FROM pg_indexes WHERE tablename ~ '^app_'"
                          " AND tablename <> 'app_person' AND indexdef !~ 'ue_tag[(]|_pkey'") == []


HISTORY = """
from simple_history.models import HistoricalRecords

class Person(models.Model):
    {}
    history = HistoricalRecords({})
"""
UUID_HISTORY = "history_id_field=models.UUIDField(default=uuid.uuid4)"


@needs("simple_history")
def test_simple_history(searchable, tmp_path):
    project = Project(searchable, tmp_path, CONTRIB)
    project.run("""
        from django.utils.timezone import now
        from simple_history.utils import bulk_create_with_history, update_change_reason
        migrate()
        ada = Person.objects.create(id=1, email="hush", ssn="hush 1", phones=["hush"])
        then, ada.ssn, ada._change_reason = now(), "hush 2", "a typo"
        ada.save()
        new, old = ada.history.filter(email="hush")
        assert (new.ssn, old.ssn, old.phones) == ("hush 2", "hush 1", ["hush"])
        assert new.diff_against(old).changed_fields == ["ssn"]
        assert new.history_change_reason == "a typo"
        with raises(ue.ArgumentError, "is encrypted, so the database cannot compare"):
            update_change_reason(ada, "a typo")
        ada.history.as_of(then).save()
        assert Person.objects.get().ssn == ada.history.most_recent().ssn == "hush 1"
        bulk_create_with_history([Person(id=2, email="hush 2", ssn="hush 3")], Person)
        assert Person.history.get(id=2).ssn == "hush 3"
        with raises(IntegrityError, "ue_tag_email"):
            Person.objects.create(id=3, email="hush")
        with raises(ue.ArgumentError, "app.Person.phones is encrypted"):
            Person.objects.update(phones=models.Value(["hush"]))
        ada.delete()
        """, HISTORY.format("email = EncryptedTextField(search='email', unique=True);"
                            " ssn = EncryptedTextField(context_column='pk');"
                            " phones = ArrayField(EncryptedTextField(), null=True)", UUID_HISTORY))
    assert tag_indexes(searchable) == [("email", False), ("email", True)]
    searchable.command("rotate", "--new-tags")
    searchable.command("retire")
    project.run("assert [past.ssn for past in Person.history.filter(email='hush')]"
                " == ['hush 2', 'hush 1', 'hush 2', 'hush 1']")


@needs("simple_history")
def test_a_history_that_cannot_bind_its_values_is_reported(searchable, tmp_path):
    Project(searchable, tmp_path, CONTRIB).run("""
        assert [name for id, name in findings() if id == "ue.E002"] == [
            "app.HistoricalByName.ssn", "app.HistoricalPerson.ssn"]
        """, HISTORY.format("ssn = EncryptedTextField(context_column='pk')", "") + f"""
class ByName(models.Model):
    ssn = EncryptedTextField(context_column="id")
    history = HistoricalRecords({UUID_HISTORY})

class Excluded(models.Model):
    instance_type = models.TextField()
    ssn = EncryptedTextField(context_column="id")
    history = HistoricalRecords(excluded_fields=["ssn", "instance_type"])
""")


@needs("simple_history")
def test_a_history_is_converted_with_its_table(searchable, tmp_path):
    project = Project(searchable, tmp_path, CONTRIB)
    project.run("migrate(); Person.objects.create(email='a').save()",
                HISTORY.format("email = models.TextField(unique=True)", ""))
    sealed = "email = EncryptedTextField(search='email', unique=True, converting={})"
    project.run("migrate(); Person.objects.get().save()", HISTORY.format(sealed.format(True), ""))
    searchable.command("encrypt-column", "--table=app_person", "--column=email", "--finish")
    with pytest.raises(AssertionError, match='cannot migrate .* of "app_historicalperson"'):
        project.run("migrate()", HISTORY.format(sealed.format(False), ""))
    searchable.command("encrypt-column", "--table=app_historicalperson", "--column=email",
                       "--finish")
    project.run("migrate(); Person.objects.get().save();"
                " assert Person.history.filter(email='a').count() == 4")
    assert tag_indexes(searchable) == [("email", False), ("email", True)]


@needs("simple_history")
def test_a_history_loses_the_unique_index_of_an_earlier_release(searchable, tmp_path):
    project = Project(searchable, tmp_path, CONTRIB)
    models = HISTORY.format("email = EncryptedTextField(search='email', unique=True)", "")
    names = "SELECT indexname FROM pg_indexes WHERE indexname ~ '^ue_tag_' ORDER BY 1"
    project.run("""
        meta = Person.history.model._meta
        meta.constraints = [UniqueTags(fields=["email"], name=meta.indexes.pop().name)]
        meta.original_attrs["constraints"] = meta.constraints
        migrate()
        """, models)
    assert tag_indexes(searchable) == [("email", True), ("email", True)]
    before = searchable.sql(names)
    project.run("migrate(); Person.objects.create(email='hush').save()")
    assert tag_indexes(searchable) == [("email", False), ("email", True)]
    assert searchable.sql(names) == before


def manuals_code(words):
    page = (Path(__file__).parents[2] / "docs/reference/packages.md").read_text()
    return next(block for block in re.findall("```python\n(.*?)```", page, re.S) if words in block)


@needs("reversion")
def test_reversion(searchable, tmp_path):
    Project(searchable, tmp_path, CONTRIB + "INSTALLED_APPS += ['reversion']").run("""
        from reversion.models import Version
        migrate()
        assert findings() == [("ue.W001", "app.Whole.ssn")]
        for model, value, reverted in ((Whole, "word", "word"), (Bare, "hush", ""),
                                       (Person, "hush", "hush")):
            with reversion.create_revision():
                row = model.objects.create(name="Ada", ssn=value)
            model.objects.update(name="Bob")
            Version.objects.get_for_object(row).get().revert()
            assert model.objects.values_list("name", "ssn").get() == ("Ada", reverted)
        """, manuals_code("reversion.register") + """
@reversion.register
class Whole(models.Model):
    name, ssn = models.TextField(), EncryptedTextField()

@reversion.register(exclude=["ssn"])
class Bare(models.Model):
    name, ssn = models.TextField(), EncryptedTextField()
""")
    assert searchable.sql("SELECT count(*) FROM reversion_version"
                          " WHERE serialized_data ~ 'word'") == [(1,)]


@needs("allauth")
def test_allauth_and_the_admin(searchable, tmp_path):
    Project(searchable, tmp_path, CONTRIB + """
INSTALLED_APPS += ["django.contrib.admin", "allauth", "allauth.account"]
AUTH_USER_MODEL, MIDDLEWARE = "app.User", ["allauth.account.middleware.AccountMiddleware"]
""").run("""
        from django.conf import settings
        from django.contrib import admin
        assert findings() == [("ue.W002", "app.User.email")]
        settings.ACCOUNT_USER_MODEL_EMAIL_FIELD = "contact"
        assert findings() == []
        admin.site.register(User)
        assert findings() == [("ue.W003", "app.User.email")]
        User.__str__ = lambda user: f"user {user.pk}"
        assert findings() == []
        """, """
        class User(AbstractBaseUser):
            email, ssn = EncryptedEmailField(search="email", unique=True), EncryptedTextField()
            contact = models.EmailField()
            USERNAME_FIELD = "email"
        """)


def test_schema_tools_and_the_fences(searchable, tmp_path):
    """drizzle-kit push drops every CHECK constraint that its schema lacks, as this test does."""
    def is_fenced():
        status = subprocess.run(["ue", "status", "--json", "-d", searchable.conninfo], check=True,
                                capture_output=True)
        return {column["fenced"] for column in json.loads(status.stdout)} == {True}

    project = Project(searchable, tmp_path)
    project.run("migrate(); Person.objects.create(ssn='hush')",
                "class Person(models.Model): ssn = EncryptedTextField(search='ssn')")
    copy_old = "INSERT INTO app_person (ssn) VALUES ('%s')" % searchable.sql(
        "SELECT ssn::text FROM app_person")[0]
    searchable.command("rotate")
    searchable.command("retire")
    inspected = project.run("migrate(); call_command('inspectdb')")
    assert "db_table = 'ue_keys'" in inspected and is_fenced()
    assert inspected.count("db_table =") == inspected.count("managed = False") - 1
    fence, = searchable.sql("SELECT conname FROM pg_constraint WHERE conname ~ '^ue_fence_'")[0]
    searchable.sql(f"ALTER TABLE app_person DROP CONSTRAINT {fence}")
    assert not is_fenced()
    searchable.sql(copy_old)
    with pytest.raises(AssertionError, match="cannot prove"):
        searchable.command("retire")
    searchable.command("rotate", "--resume")
    searchable.command("retire")
    assert is_fenced()
    with pytest.raises(psycopg.errors.CheckViolation, match=fence):
        searchable.sql(copy_old)


TENANTS = 'UE_KEYS = ue.Tenants(".")'
OF_TENANT = """
class Person(models.Model):
    tenant = models.TextField()
    email = {}
"""


def test_a_unique_field_is_converted_to_its_tenants_keys(server, tmp_path):
    tenancy = Tenancy(server, tmp_path)
    project = Project(tenancy, tmp_path, TENANTS)
    project.run("migrate(); Person.objects.create(tenant='acme', email='a')",
                OF_TENANT.format("models.TextField(unique=True)"))
    sealed = """EncryptedTextField(tenant_column="tenant", search="e", converting={})
    class Meta:
        constraints = [UniqueTags(fields=["tenant", "email"], name="own")]"""
    project.run("migrate(); Person.objects.create(tenant='beta', email='a')",
                OF_TENANT.format(sealed.format(True)))
    run("ue", "encrypt-column", "--tenants", tmp_path, "-d", tenancy.conninfo, "--finish",
        "--tenant-column=tenant", "--table=app_person", "--column=email", "--search=e")
    project.run("""
        migrate()
        assert Person.objects.get(tenant="beta", email="a").id == 2
        with raises(IntegrityError, "own"):
            Person.objects.create(tenant="beta", email="a")
        """, OF_TENANT.format(sealed.format(False)))


@needs("simple_history")
def test_a_history_of_tenants(server, tmp_path):
    tenancy = Tenancy(server, tmp_path)
    project = Project(tenancy, tmp_path, CONTRIB + TENANTS)
    project.run("""
        migrate()
        assert findings() == []
        acme, beta = (Org.objects.create(name=name) for name in ("acme", "beta"))
        ada = Person.objects.create(org=acme, email="hush", phones=["hush"])
        Person.objects.create(org=acme, email="hush", is_gone=True)
        with raises(IntegrityError, "present"):
            Person.objects.create(org=acme, email="hush")
        ada.org = beta
        ada.save()
        assert ada.history.get(org=acme, email="hush").phones == ["hush"]
        with raises(ue.ArgumentError, "could miss"):
            ada.history.filter(email="hush").count()
        """, """
        from simple_history.models import HistoricalRecords
        OPTIONS = {"tenant_column": "org", "defer_errors": True}

        class Org(models.Model):
            name = models.TextField(primary_key=True)

        class Person(models.Model):
            org = models.ForeignKey(Org, models.CASCADE)
            is_gone = models.BooleanField(default=False)
            email = EncryptedTextField(search="email", **OPTIONS).clone()
            phones = ArrayField(EncryptedTextField(**OPTIONS), null=True)
            history = HistoricalRecords(cascade_delete_history=True)
            class Meta:
                constraints = [UniqueTags(fields=["email"], name="present",
                                          condition=Q(is_gone=False))]
        """)
    run("ue", "verify", "--tenants", tmp_path, "--tenant-column=org_id", "-d", tenancy.conninfo)
    (tmp_path / "beta.key").unlink()
    project.run("""
        ada = Person.objects.get(id=1)
        new, old = ada.history.all()
        assert old.email == "hush"
        for use in lambda: new.phones, lambda: new.instance, ada.save:
            with raises(ue.WrongKeyError, "erased"):
                use()
        ada.save_without_historical_record()
        Org.objects.get(name="beta").delete()
        assert [past.id for past in Person.history.all()] == [2]
        """)
    assert not tenancy.log_holds("hush")
