"""tenant_column= and defer_errors= in Django."""
import functools
import pickle
import uuid
from concurrent.futures import ThreadPoolExecutor

import django
import pytest
import test_django  # noqa: F401 (It has the settings.)
from django import forms
from django.conf import settings
from django.contrib.postgres.fields import ArrayField
from django.core import serializers
from django.db import IntegrityError, OperationalError, connection, models, transaction
from django.db.models import Count, Exists, F, OuterRef, Prefetch, Q, Subquery, Value
from django.db.models.functions import Coalesce, Lower
from django.db.models.signals import post_delete
from django.db.models.sql import InsertQuery
from support import Tenancy, raises_quietly, until

import ue
from ue.django import EncryptedJSONField, EncryptedTextField


class Shop(models.Model):
    class Meta:
        abstract, app_label = True, "shop"


class Org(Shop):
    name = models.TextField(primary_key=True)


class Member(Shop):
    org = models.ForeignKey(Org, models.SET_NULL, null=True, related_name="members")
    boss = models.ForeignKey("self", models.SET_NULL, null=True, blank=True)
    name = models.TextField(blank=True)
    email = EncryptedTextField(tenant_column="org", search="email:casefold", unique=True, null=True)
    ssn = EncryptedTextField(tenant_column="org", context_column="id", envelope=True,
                             authenticated=True, null=True, blank=True)
    phones = ArrayField(EncryptedTextField(tenant_column="org_id"), null=True, blank=True)


class Manager(Member):
    rank = models.IntegerField(default=0)


class Diary(Shop):
    tenant = models.TextField()
    title = models.TextField()
    text = EncryptedTextField(tenant_column="tenant", defer_errors=True)
    lists = ArrayField(EncryptedJSONField(tenant_column="tenant", defer_errors=True), null=True)


class Page(Shop):
    diary = models.ForeignKey(Diary, models.CASCADE)


class Card(Shop):
    tenant = models.UUIDField()
    number = EncryptedTextField(tenant_column="tenant", search="number")


class Badge(Page):
    tenant = models.CharField(max_length=4)
    code = EncryptedTextField(tenant_column="tenant")


class Secret(Shop):
    value = EncryptedTextField(defer_errors=True)


class Legacy(Shop):
    tenant = models.TextField()
    c = EncryptedTextField(tenant_column="tenant", search="c", converting=True)


members, BOTH = Member.objects, {1: "acme", 2: "beta"}


@pytest.fixture(scope="module")
def tenancy(server, tmp_path_factory):
    tenancy = Tenancy(server, tmp_path_factory.mktemp("django_tenants"))
    connection.settings_dict.update(NAME=tenancy.name, HOST=server)
    with connection.schema_editor() as editor:
        for model in Org, Member, Manager, Diary, Page, Card, Badge, Secret:
            editor.create_model(model)
    Org.objects.bulk_create(Org(name) for name in ("acme", "beta", "", "../acme", "nobody"))
    yield tenancy
    connection.close()


@pytest.fixture(autouse=True)
def keys(tenancy, tmp_path, monkeypatch):
    """Ada is in acme and Bob in beta, with the same address."""
    monkeypatch.setattr(settings, "UE_KEYS", ue.Tenants(tenancy.copy_keys(tmp_path)), raising=False)
    tenancy.sql("TRUNCATE shop_member, shop_diary CASCADE")
    members.bulk_create(Member(id=n, org_id=name, email="hush@x", ssn=f"hush {n}",
                               phones=["hush", None]) for n, name in BOTH.items())
    yield lambda: tenancy.keys_in("shop_member")
    assert not tenancy.log_holds("hush")


def refused(action, error=ue.ArgumentError):
    return raises_quietly(action if callable(action) else lambda: list(action), error)


def ids(query):
    return sorted(query.values_list("id", flat=True))


def test_every_write_takes_the_key_of_its_row(keys):
    for member in members.all():
        member.save()
        member.email = "hush a"
        member.save(update_fields=["email"])
    members.only("ssn").get(id=1).save()
    Manager.objects.create(id=3, org=Org(name="beta"), ssn="hush c").save()
    members.get_or_create(org_id="acme", email="hush d", defaults={"id": 4})
    members.update_or_create(org_id="acme", email="HUSH d", defaults={"ssn": "hush d"})
    members.bulk_update([Member(id=n, org_id=name, ssn=f"hush b{n}", phones=[name])
                         for n, name in BOTH.items()], ["ssn", "phones"])
    Org(name="beta").members.filter(id=3).update(email="hush c", phones=["hush c"])
    members.update(email=F("email"))
    expected = [("hush a", "hush b1", ["acme"]), ("hush a", "hush b2", ["beta"]),
                ("hush c", "hush c", ["hush c"]), ("hush d", "hush d", None)]
    fixture = serializers.serialize("json", members.all())
    for prepare in lambda: None, lambda: None, members.all().delete:
        assert keys() == {**BOTH, 3: "beta", 4: "acme"}
        assert list(members.order_by("id").values_list("email", "ssn", "phones")) == expected
        prepare()
        for loaded in serializers.deserialize("json", fixture):
            loaded.save()
    assert keys() == {**BOTH, 3: "beta", 4: "acme"}
    assert members.values_list(Subquery(members.filter(id=OuterRef("id") + 1).values("ssn"))
                               ).get(id=1) == ("hush b2",)


def test_a_write_whose_tenant_is_unknown_is_refused(keys):
    for org in None, "", "../acme", Lower(Value("acme")):
        refused(lambda: members.create(id=3, org_id=org, email="hush"))
        refused(lambda: members.create(id=3, org_id=org, phones=["hush"]))
    refused(lambda: members.create(id=3, org_id="nobody", email="hush"), ue.NoCurrentKeyError)
    for rows in (members.all(), members.filter(id=1), members.filter(org__in=["acme", "beta"]),
                 members.exclude(org="acme"), members.filter(Q(org="acme") | Q(id=2)),
                 members.filter(boss__org="acme")):
        refused(lambda: rows.update(email="hush"))
        refused(lambda: rows.update(phones=["hush"]))
    refused(lambda: members.filter(org="acme").update(
        email=Subquery(members.filter(id=2).values("email"))))
    members.create(id=3)
    assert keys() == BOTH


@pytest.mark.parametrize("way", ["save", "add", "bulk_update", "update"])
def test_a_row_that_changes_its_tenant_is_encrypted_anew(keys, way):
    members.filter(id=2).update(email=None)
    ada = members.get(id=1)
    ada.org_id = "beta"
    values = {name: getattr(ada, name) for name in ("org", "email", "ssn", "phones")}
    {"save": ada.save, "add": lambda: Org.objects.get(name="beta").members.add(ada, bulk=False),
     "bulk_update": lambda: members.bulk_update([ada, members.get(id=2)], values),
     "update": lambda: members.filter(id=1).update(**values)}[way]()
    assert keys() == {1: "beta", 2: "beta"}
    assert members.get(org="beta", email="hush@x").ssn == "hush 1"


def test_other_changes_of_tenant_are_refused(keys):
    ada, partial = members.get(id=1), members.defer("ssn").get(id=1)
    ada.org = partial.org = beta = Org.objects.get(pk="beta")
    for change in (partial.save, lambda: ada.save(update_fields=["org"]),
                   lambda: ada.save(update_fields=["email"]),
                   lambda: members.bulk_update([ada], ["org"]),
                   lambda: members.bulk_update([ada], ["email"]),
                   lambda: members.update(org=beta), lambda: members.update(org_id=F("name")),
                   lambda: Manager.objects.update(org=beta),
                   lambda: members.filter(org="acme").update(org=beta, email=F("email"), ssn=None,
                                                             phones=None),
                   lambda: beta.members.add(ada), beta.members.clear, beta.delete):
        refused(change)
    assert keys() == dict(members.values_list("id", "org")) == BOTH


@pytest.mark.parametrize("target, names, is_safe", [
    (["id"], ["email"], False), (["id"], ["org"], False), (["id"], ["name"], True),
    (["id"], ["org", "email", "ssn", "phones"], True), (["org", "name"], ["email"], True)])
def test_upserts(keys, target, names, is_safe):
    """Django 3.2 has none, so the query is built as bulk_create() does from 4.1 on."""
    query, field = InsertQuery(Member), Member._meta.get_field
    query.insert_values(Member._meta.concrete_fields, [Member(id=1, org_id="beta", email="hush")])
    query.unique_fields, query.update_fields = list(map(field, target)), list(map(field, names))
    compiled = query.get_compiler("default").as_sql
    assert "ue-ciphertext" in str(compiled()) if is_safe else "unique_fields" in refused(compiled)
    if django.VERSION >= (4, 1) and target == ["id"]:
        upsert = functools.partial(members.bulk_create, query.objs, update_conflicts=True,
                                   unique_fields=target, update_fields=names)
        members.filter(id=2).update(email=None)
        assert upsert() if is_safe else refused(upsert)
        assert keys() == dict(members.values_list("id", "org"))


def test_a_child_model_writes_to_its_parents_table(keys):
    managers = Manager.objects
    both = [managers.create(id=n + 2, org_id=name) for n, name in BOTH.items()]
    managers.filter(org="beta").update(email="hush c", rank=1)
    for manager in both:
        manager.ssn = "hush"
    managers.bulk_update(both, ["ssn"])
    assert keys() == {**BOTH, 3: "acme", 4: "beta"}
    assert managers.get(org="beta", email="hush c").ssn == "hush"
    refused(lambda: managers.filter(boss__org="acme").update(email="hush"))
    for n, org in (5, ""), (6, None):
        managers.create(id=n, org_id=org)
        managers.filter(org=org).update(name=str(n))
        assert members.get(id=n).name == str(n)


def test_a_stale_object(keys):
    stale = members.get(id=1)
    Member(id=1, org_id="beta", email="hush new", ssn="hush new").save()
    assert "stale" in refused(lambda: stale.save(update_fields=["ssn"]))
    refused(lambda: members.bulk_update([members.get(id=2), stale], ["ssn"]))
    stale.save(update_fields=["name"])
    assert keys() == {1: "beta", 2: "beta"}
    stale.save()
    assert keys() == dict(members.values_list("id", "org")) == BOTH


@pytest.mark.parametrize("way", ["join", "tenant", "child"])
def test_an_update_leaves_a_row_that_moves_while_it_waits(tenancy, way):
    """Django confines these by ids, which it has found before the row has moved."""
    def update():
        try:
            joined = members.filter(org="acme", boss__name="")
            return {"join": lambda: joined.update(email="hush late"),
                    "tenant": lambda: joined.update(org="acme"),
                    "child": lambda: Badge.objects.filter(tenant="acme").update(
                        code="hush late", diary=1)}[way]()
        finally:
            connection.close()

    members.filter(id=1).update(boss=2)
    Badge.objects.create(diary=Diary.objects.create(id=1, tenant="acme"), tenant="acme")
    with ThreadPoolExecutor() as pool:
        with transaction.atomic():
            members.filter(id=1).update(org="beta", email="hush new", ssn=None, phones=None)
            Badge.objects.update(tenant="beta", code="hush new")
            updating = pool.submit(update)
            until(lambda: tenancy.sql("SELECT 1 FROM pg_locks WHERE NOT granted"))
        assert updating.result() == 0
    assert members.get(id=1).email == Badge.objects.get().code == "hush new"


def test_a_name_that_the_column_would_cut_short_is_refused(tmp_path):
    (tmp_path / "beta.key").rename(tmp_path / "acme2.key")
    badge = Badge.objects.create(diary=Diary.objects.create(tenant="acme"), tenant="acme")
    badge.tenant, badge.code = "acme2", "hush"
    assert "too long" in refused(lambda: Badge.objects.bulk_update([badge], ["tenant", "code"]))
    assert Badge.objects.get().code == ""


def test_lookups_that_pin_the_tenant():
    found, acme = Q(email="HUSH@x"), Org.objects.get(name="acme")
    members.filter(id=2).update(boss=1)
    for rows in (members.filter(found, org="acme"), members.filter(found).filter(org=acme),
                 acme.members.filter(email__in=["hush@x"]), members.filter(found, org__pk="acme"),
                 members.exclude(found & Q(org="beta")), members.filter(found, org__in=[acme]),
                 members.filter(id__in=acme.members.filter(found)),
                 members.filter(Exists(members.filter(found, org="beta", boss=OuterRef("id"))))):
        assert ids(rows) == [1]
    assert ids(members.filter(found, org__in=["acme", "beta"])) == [1, 2]
    assert ids(members.filter(found & Q(org="acme") | found & Q(org="beta"))) == [1, 2]
    assert ids(members.filter(boss__org="acme", boss__email="hush@x")) == [2]
    assert ids(acme.members.exclude(found)) == ids(members.filter(found, org__in=[])) == []
    assert acme.members.aggregate(n=Count("id", filter=found)) == {"n": 1}
    orgs = Org.objects.filter(name__in=BOTH.values()).prefetch_related(
        Prefetch("members", members.filter(found), to_attr="found"))
    assert [len(org.found) for org in orgs] == [1, 1]
    assert acme.members.filter(found).delete()[0] == 1


def test_lookups_that_could_miss_raise():
    found, pin = Q(email="hush@x"), Q(org="acme")
    for rows in (members.filter(found), members.filter(found | pin), members.filter(found, ~pin),
                 members.filter(found, pin | Q(id=2)), members.filter(found, org=F("name")),
                 members.filter(found, org__in=Org.objects.all()), members.exclude(found),
                 members.filter(pin, boss__email="hush@x"), members.filter(found, boss__org="acme"),
                 members.filter(pin, id__in=members.filter(found)),
                 members.filter(pin & found | found), members.filter(found, org=None),
                 Org.objects.filter(members__org="acme").filter(members__email="hush@x"),
                 members.annotate(n=Count("id", filter=found)),
                 members.annotate(e=Subquery(members.values("email")[:1])).filter(pin, e="hush")):
        assert "tenant" in refused(rows)
    refused(members.filter(found, org="nobody"), ue.WrongKeyError)


def test_unique_is_per_tenant_also_in_a_form():
    Form = forms.modelform_factory(Member, fields=["org", "email"])
    members.filter(org="beta").update(email="hush b")
    assert Form({"org": "beta", "email": "hush@x"}).is_valid()
    assert list(Form({"org": "acme", "email": "HUSH@x"}).errors) == ["email"]
    assert list(Form({"email": "hush@x"}).errors) == ["org"]
    with pytest.raises(IntegrityError), transaction.atomic():
        members.create(id=3, org_id="acme", email="HUSH@x")


def test_a_value_under_another_tenants_key_is_not_returned(tenancy):
    tenancy.sql("UPDATE shop_member SET org_id = CASE id WHEN 1 THEN 'beta' END")
    for rows in members.all(), members.values("email"), members.values("phones"):
        assert "ue reencrypt --tenants" in refused(rows.filter(id=1), ue.WrongKeyError)
        refused(rows.filter(id=2), ue.WrongKeyError)
    refused(members.raw("SELECT id, email FROM shop_member"))
    refused(members.values_list(Coalesce("email", "email")))


def test_a_uuid_names_its_file_as_the_database_prints_it(tmp_path):
    name = uuid.UUID(int=10)
    (tmp_path / "acme.key").rename(tmp_path / f"{name}.key")
    Card.objects.create(tenant=name.hex.upper(), number="hush")
    assert Card.objects.get().number == "hush"


def test_converting_from_a_plain_column_and_from_a_shared_keyring(tenancy):
    tenancy.sql("CREATE TABLE shop_legacy (id int PRIMARY KEY, tenant text, c text);"
                "INSERT INTO shop_legacy VALUES (1, 'acme', 'x'), (2, 'beta', 'x')")
    rows = Legacy.objects
    for expected in [1, 3], [1, 3, 4]:
        rows.create(id=expected[-1], tenant="acme", c="x")
        assert sorted(rows.filter(tenant="acme", c="x").values_list("id", "c")) == [
            (n, "x") for n in expected]
        refused(rows.filter(c="x"))
        refused(lambda: rows.update(c="x"))
        if expected[-1] == 3:
            tenancy.command("encrypt-column", "--table=shop_legacy", "--column=c", "--search=c",
                            "--finish")
    rows.get(id=2).save()
    assert tenancy.keys_in("shop_legacy") == {1: "pii", 2: "beta", 3: "pii", 4: "acme"}

    def migrate():
        done = EncryptedTextField(tenant_column="tenant", search="c")
        done.set_attributes_from_name("c")
        done.model = Legacy
        with connection.schema_editor() as editor:
            editor.alter_field(Legacy, Legacy._meta.get_field("c"), done)

    assert "ue reencrypt --tenants" in refused(migrate, OperationalError)
    rows.bulk_update(rows.all(), ["c"])
    migrate()
    assert tenancy.keys_in("shop_legacy") == {**BOTH, 3: "acme", 4: "acme"}


def test_declarations():
    assert Diary._meta.get_field("text").deconstruct()[3] == {"tenant_column": "tenant",
                                                              "defer_errors": True}
    assert Member.check() == []

    class Wrong(Member):
        note = EncryptedTextField(tenant_column="org")

        class Meta:
            app_label = "elsewhere"
            managed = False

    assert "tenant_column" in Wrong._meta.get_field("note").check()[0].msg


def test_an_erased_tenant_fails_its_rows_by_default(tmp_path):
    (tmp_path / "acme.key").unlink()
    assert "erased" in refused(members.all(), ue.WrongKeyError)
    assert members.get(id=2).ssn == "hush 2"


def test_deferred_errors(tenancy, tmp_path):
    diaries, stored = Diary.objects, "SELECT text::text, lists::text FROM shop_diary WHERE id = 1"
    for n, name in BOTH.items():
        Page.objects.create(diary=diaries.create(id=n, tenant=name, text="hush", lists=[["hush"]]))
    before, early = tenancy.sql(stored), diaries.get(id=1)
    (tmp_path / "acme.key").unlink()
    early.refresh_from_db()
    lost, kept = diaries.order_by("id")
    assert (kept.text, kept.lists) == ("hush", [["hush"]])
    for n, diary in enumerate([lost, early, pickle.loads(pickle.dumps(lost)),
                               diaries.only("title").get(id=1),
                               Page.objects.select_related("diary").get(diary=1).diary]):
        for name in "text", "lists":
            assert "erased" in refused(lambda: getattr(diary, name), ue.WrongKeyError)
        diary.title = str(n)
        diary.save()
        diary.save(update_fields=["text"])
        assert (diaries.get(id=1).title, tenancy.sql(stored)) == (str(n), before)
    for use in (diaries.values("text"), diaries.values_list(), diaries.annotate(t=F("text")),
                lambda: diaries.bulk_update([lost], ["text"]), lambda: diaries.bulk_create([lost]),
                lambda: serializers.serialize("json", diaries.all())):
        refused(use, ue.WrongKeyError)
    lost.tenant = "beta"
    refused(lost.save)
    lost.pk = None
    refused(lost.save, ue.WrongKeyError)
    assert tenancy.sql(stored) == before
    deleted = []

    def receiver(instance, **_):
        deleted.append(instance.tenant)

    post_delete.connect(receiver, Diary)
    diaries.filter(tenant="acme").delete()
    assert (deleted, ids(diaries)) == (["acme"], [2])


def test_a_copy_of_nothing_but_an_unreadable_value_is_refused(monkeypatch):
    tenants = settings.UE_KEYS
    monkeypatch.setattr(settings, "UE_KEYS", tenants["acme"])
    Secret.objects.create(id=1, value="hush")
    monkeypatch.setattr(settings, "UE_KEYS", tenants["beta"])
    secret = Secret.objects.get()
    secret.save()
    secret.id = 2
    refused(secret.save, ue.WrongKeyError)


def test_an_unreadable_value_can_be_replaced(tenancy):
    Diary.objects.create(id=1, tenant="acme", text="hush")
    tenancy.sql("UPDATE shop_diary SET tenant = 'beta'")
    diary = Diary.objects.get()
    diary.text = "hush b"
    diary.save()
    assert Diary.objects.get().text == "hush b"
