"""Every ordinary way to write and read with Django, and what it refuses."""
import datetime as dt
import pickle
import sys
import types
import uuid
from decimal import Decimal

import django
import pytest
from support import Deployment, raises_quietly
from django.conf import settings
from django.contrib import admin
from django.contrib.postgres.fields import ArrayField
from django.core import serializers
from django.core.exceptions import ValidationError
from django.core.handlers.exception import response_for_exception
from django.core.management import call_command
from django.db import IntegrityError, connection, models, transaction
from django.db.models import Count, F, Max, OuterRef, Q, Subquery, Value
from django.db.models.functions import Cast, Coalesce, Concat, Lower
from django.test import Client, RequestFactory
from django.urls import path

import ue
import ue.django as encrypted
from ue.django import EncryptedTextField

VALUES = {"age": 36, "pay": Decimal("1.50"), "vip": False, "born": dt.date(1815, 12, 10),
          "wakes": dt.time(6, 30), "seen": dt.datetime(2000, 1, 1, tzinfo=dt.timezone.utc),
          "card": uuid.UUID(int=7), "photo": b"hush\xff"}
shop = sys.modules["shop"] = types.ModuleType("shop")
shop.__path__ = ["."]
settings.configure(
    SECRET_KEY="x", USE_TZ=True, ALLOWED_HOSTS=["*"], ROOT_URLCONF="shop", STATIC_URL="/static/",
    DEFAULT_AUTO_FIELD="django.db.models.AutoField",
    DATABASES={"default": {"ENGINE": "django.db.backends.postgresql"}},
    INSTALLED_APPS=["shop", *(f"django.contrib.{name}" for name in (
        "admin", "auth", "contenttypes", "sessions", "messages"))],
    MIDDLEWARE=["django.contrib.sessions.middleware.SessionMiddleware",
                "django.contrib.auth.middleware.AuthenticationMiddleware",
                "django.contrib.messages.middleware.MessageMiddleware"],
    TEMPLATES=[{"BACKEND": "django.template.backends.django.DjangoTemplates", "APP_DIRS": True,
                "OPTIONS": {"context_processors": ["django.contrib.auth.context_processors.auth",
                                                   "django.template.context_processors.request"]}}])
django.setup()


class Person(models.Model):
    name = models.TextField(blank=True)
    email = encrypted.EncryptedEmailField(search="email:casefold", unique=True, null=True)
    ssn = EncryptedTextField(context="ssn", null=True, blank=True)
    phones = ArrayField(EncryptedTextField(), null=True, blank=True)

    class Meta:
        app_label = "shop"


class Note(models.Model):
    person = models.ForeignKey(Person, models.CASCADE, null=True)
    text = EncryptedTextField(context_column="id", null=True)

    class Meta:
        app_label = "shop"


class Facts(models.Model):
    age = encrypted.EncryptedIntegerField(search="a")
    pay = encrypted.EncryptedDecimalField(search="a", max_digits=5, decimal_places=2)
    vip = encrypted.EncryptedBooleanField(search="a")
    born = encrypted.EncryptedDateField(search="a")
    wakes = encrypted.EncryptedTimeField(search="a")
    seen = encrypted.EncryptedDateTimeField(search="a")
    card = encrypted.EncryptedUUIDField(search="a")
    photo = encrypted.EncryptedBinaryField(search="a", envelope=True)
    extra = encrypted.EncryptedJSONField()

    class Meta:
        app_label = "shop"


admin.site.register(Person, list_display=["id", "email"], search_fields=["email__exact"])
admin.site.register(Facts, list_display=["id", "vip", "pay", "born"])
shop.urlpatterns = [path("admin/", admin.site.urls)]
people = Person.objects


@pytest.fixture(scope="module")
def site(server, tmp_path_factory):
    deployment = Deployment(server, tmp_path_factory.mktemp("django"), "--search")
    connection.settings_dict.update(NAME=deployment.name, HOST=server)
    settings.UE_KEYS = deployment.keys()
    call_command("migrate", verbosity=0)
    with connection.schema_editor() as editor:
        for model in Person, Note, Facts:
            editor.create_model(model)
    yield deployment
    connection.close()


@pytest.fixture(autouse=True)
def three_people(site):
    site.sql("TRUNCATE shop_person, shop_note, shop_facts RESTART IDENTITY")
    people.bulk_create(Person(email=f"hush{i}@x.org", ssn=f"hush {i}") for i in (1, 2, 3))
    yield
    assert not site.log_holds("hush")


def column(query, name):
    return list(query.order_by("id").values_list(name, flat=True))


def test_writing():
    people.filter(id=1).update(ssn="hush a", phones=["hush", None, ""])
    people.bulk_update([Person(id=2, ssn="hush b"), Person(id=3, ssn=None)], ["ssn"])
    people.update_or_create(email="hush4@x.org", defaults={"ssn": "hush"})
    people.update_or_create(email="HUSH4@x.org", defaults={"ssn": "hush d"})
    people.update(ssn=F("ssn"))
    assert column(people, "ssn") == ["hush a", "hush b", None, "hush d"]
    assert people.get(id=1).phones == ["hush", None, ""] == column(people, "phones")[0]
    assert column(people.filter(ssn=None, phones=None), "id") == [3]
    assert people.filter(ssn__isnull=False).aggregate(n=Count("ssn")) == {"n": 3}
    assert people.defer("ssn").get(id=2).ssn == "hush b"
    if django.VERSION >= (4, 1):
        people.bulk_create([Person(id=2, ssn="hush c")], update_conflicts=True,
                           unique_fields=["id"], update_fields=["ssn"])
        assert people.get(id=2).ssn == "hush c"


def test_searching(site):
    Note.objects.create(id=1, person_id=2)
    for _ in "before", "after new tags":
        assert people.get(email="HUSH2@x.org").ssn == "hush 2"
        assert column(people.filter(email__in=["hush1@x.org", "hush3@x.org", None]), "id") == [1, 3]
        assert column(people.filter(email__in=[]), "id") == []
        assert column(people.exclude(email="hush1@x.org"), "id") == [2, 3]
        assert column(people.filter(Q(email="hush1@x.org") | Q(id=3)), "id") == [1, 3]
        assert column(Note.objects.filter(person__email="hush2@x.org"), "id") == [1]
        assert people.get_or_create(email="Hush3@x.org") == (Person(id=3), False)
        assert list(people.in_bulk(["hush1@x.org"], field_name="email")) == ["hush1@x.org"]
        raises_quietly(lambda: people.create(email="HUSH1@x.org"), IntegrityError)
        site.command("rotate", "--new-tags")
    assert "ue_tag_email" in people.filter(email="hush").explain()
    assert people.filter(email="hush1@x.org").delete()[0] == 1


def test_what_cannot_work_is_refused_before_it_is_sent():
    queries = [
        lambda: people.filter(ssn="hush"), lambda: people.filter(ssn__in=["hush"]),
        lambda: people.filter(email__gt="hush"), lambda: people.filter(ssn__iexact="hush"),
        lambda: people.filter(email__contains="hush"), lambda: people.filter(email=F("name")),
        lambda: people.filter(name=F("ssn")), lambda: people.filter(phones=["hush"]),
        lambda: people.filter(phones__contains=["hush"]),
        lambda: people.filter(email__in=people.values("email")),
        lambda: people.annotate(x=Lower("email")).filter(x="hush"),
        lambda: people.annotate(x=Cast("ssn", models.TextField())).filter(x="hush"),
        lambda: people.annotate(x=Coalesce("ssn", Value("hush"), output_field=models.TextField())),
        lambda: people.order_by("-ssn"), lambda: people.values("id").order_by(F("ssn").desc()),
        lambda: people.annotate(x=F("ssn")).order_by("x"),
        lambda: Note.objects.order_by("person__ssn"),
        lambda: people.values("ssn").distinct(), lambda: people.distinct("ssn"),
        lambda: people.values("ssn").annotate(n=Count("id")), lambda: people.aggregate(Max("ssn")),
        lambda: people.aggregate(Count("ssn", distinct=True)),
        lambda: people.update(ssn=Value("hush")), lambda: people.update(ssn=F("email")),
        lambda: people.update(ssn=Concat("name", Value("hush"))),
        lambda: people.update(name=F("ssn")),
        lambda: people.update(phones=Value(["hush"])),
        lambda: people.create(ssn=Lower(Value("hush"))),
        lambda: Person(id=1, ssn=Value("hush")).save(),
    ]
    for number, query in enumerate(queries):
        print(number)
        raises_quietly(lambda: list(query()))
    assert len(people.distinct()) == len(people.annotate(n=Count("note"))) == 3
    assert len(people.values("id", "ssn").distinct()) == 3


def test_types_fixtures_and_errors(site):
    Facts.objects.create(**VALUES, extra={"hush": [1, None]})
    Note.objects.create(id=5, text="hush 5")
    dump = serializers.serialize("json", [*Facts.objects.all(), *people.all(), *Note.objects.all()])
    site.sql("TRUNCATE shop_person, shop_note, shop_facts")
    for loaded in serializers.deserialize("json", dump):
        loaded.save()
    assert list(Facts.objects.filter(**VALUES).values()) == [
        {"id": 1, **VALUES, "extra": {"hush": [1, None]}}]
    assert Facts.objects.filter(age="36", pay="1.5", born="1815-12-10").count() == 1
    assert (people.get(id=2).ssn, Note.objects.get().text) == ("hush 2", "hush 5")
    for name in "age", "pay", "vip", "born", "wakes", "seen", "card":
        error = raises_quietly(lambda: Facts.objects.update(**{name: "hush"}), ValidationError)
        assert f"shop.Facts.{name}" in error
    site.sql("UPDATE shop_person SET ssn = email")
    assert "shop.Person.ssn: wrong context" in raises_quietly(people.first)


def test_a_value_is_bound_to_its_row(site):
    notes = Note.objects
    note = notes.create(id=1, text="hush", person_id=1)
    note.text = "hush 1"
    note.save(update_fields=["text"])
    notes.bulk_create([Note(id="002", text="hush 2"),
                       *(Note(id=n, text="hush") for n in (3, 4, 5))])
    notes.bulk_update([Note(id=n, text=f"hush {n}") for n in (3, 4)], ["text"])
    notes.filter(pk=5).update(text="hush 5")
    assert column(notes, "text") == [f"hush {n}" for n in range(1, 6)]
    assert people.filter(id=1).values_list("note__text").get() == ("hush 1",)
    assert people.annotate(x=Subquery(notes.filter(person=OuterRef("pk")).values("text"))
                           ).get(id=1).x == "hush 1"
    for write in [lambda: notes.create(text="hush"), lambda: notes.update(text="hush"),
                  lambda: notes.filter(Q(id=1) | Q(id=2)).update(text="hush"),
                  lambda: notes.filter(id=1).update(id=9, text="hush"),
                  lambda: notes.filter(id=1).update(text=Subquery(notes.values("text")[:1]))]:
        with transaction.atomic():
            raises_quietly(write)
    site.sql("UPDATE shop_note SET text = (SELECT text FROM shop_note WHERE id = 2) WHERE id = 1")
    raises_quietly(notes.first, ue.WrongContextError)


def test_the_admin():
    from django.contrib.auth.models import User

    client = Client()
    client.force_login(User.objects.create_superuser("admin"))
    Facts.objects.create(**VALUES, extra={"a": 1})
    listed = client.get("/admin/shop/person/?q=HUSH2@x.org").content.decode()
    assert "hush2@x.org" in listed and "hush1@x.org" not in listed
    assert "hush 2" in client.get("/admin/shop/person/2/change/").content.decode()
    taken = client.post("/admin/shop/person/add/", {"email": "HUSH1@x.org"})
    assert "already exists" in taken.content.decode()
    client.post("/admin/shop/person/2/change/", {"email": "hush2@x.org", "ssn": "hush new"})
    assert people.get(id=2).ssn == "hush new"
    for page in "", "1/change/":
        assert "1.50" in client.get(f"/admin/shop/facts/{page}").content.decode()


def test_what_cannot_be_declared():
    raises_quietly(lambda: EncryptedTextField(unique=True), ue.ArgumentError)

    class Wrong(models.Model):
        text = EncryptedTextField(search="a", context_column="other")

        class Meta:
            app_label, ordering, unique_together = "unlisted", ["text"], [["id", "text"]]

    assert [error.id for error in Wrong.check()] == ["ue.E001"] * 3
    assert Person.check() + Note.check() + Facts.check() == []


def test_a_ciphertext_never_passes_for_a_value():
    text = models.TextField()
    own = people.filter(id=OuterRef("id")).values("ssn")
    queries = [
        lambda: people.update(phones="hush"), lambda: people.create(phones="hush"),
        lambda: people.update(phones=[F("name")]), lambda: people.update(name=Subquery(own)),
        lambda: people.update(name=own[:1]), lambda: people.filter(name__in=own).values("id"),
        lambda: people.values_list(Subquery(own, output_field=text)),
        lambda: people.alias(x=Subquery(own, output_field=text)).filter(x="hush").values("id"),
        lambda: people.values("id").order_by(Subquery(own)),
        lambda: people.values_list(Cast("ssn", text)),
        lambda: people.values_list(Coalesce("ssn", "ssn", output_field=text)),
    ]
    for number, query in enumerate(queries):
        print(number)
        raises_quietly(lambda: list(query()))
    assert people.values_list(Subquery(own)).get(id=2) == ("hush 2",)
    assert people.filter(models.Exists(own)).count() == 3


def test_what_a_form_may_be_given():
    assert people.get(email__iexact="HUSH2@x.org").id == 2
    for field, value in ((Person._meta.get_field("email"), "hush\u0378@x.org"),
                         (EncryptedTextField(search="a:casefold"), "hush" * 300),
                         (EncryptedTextField(choices=[("a", "a")]), "hush")):
        with pytest.raises(ValidationError) as raised:
            field.validate(value, None)
        assert "hush" not in str(raised.value)


class ByEmail:
    def authenticate(self, request, username, password):
        return people.filter(email=username).first() and None


@pytest.mark.parametrize("term", ["hush\U0001fae9\u0378@x.org", "hush" * 300, "hush\ud800"])
def test_a_term_that_no_key_can_tag_is_the_visitors_mistake(monkeypatch, term):
    monkeypatch.setattr(settings, "AUTHENTICATION_BACKENDS", [f"{__name__}.ByEmail"])
    raises_quietly(people.filter(email__in=[term]).exists,
                   ue.TooLargeError if len(term) > 1024 else ue.ArgumentError)
    with pytest.raises(ValidationError) as raised:
        people.get(email=term)
    assert "shop.Person.email" in str(pickle.loads(pickle.dumps(raised.value)))
    assert response_for_exception(RequestFactory().get("/"), raised.value).status_code == 400
    if "\U0001fae9" in term:
        page = Client().post("/admin/login/", {"username": term, "password": "x"})
        assert (page.status_code, b"unknown character" in page.content) == (200, True)


def test_a_field_can_demand_a_mac(tmp_path):
    (tmp_path / "open.key").write_text(ue.Keyring.generate("ue128-module").secret_text())
    keys = ue.LiveKeyring("open", tmp_path / "open.key")
    field = EncryptedTextField(keys, authenticated=True)
    assert field.deconstruct()[3] == {"authenticated": True}
    raises_quietly(lambda: field.from_db_value(keys.encrypt("hush").to_text(), None, connection),
                   ue.NotAuthenticError)
