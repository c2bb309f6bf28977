#!/bin/bash
# What was stored with each release, and programs written against it, with this library.
# shellcheck disable=SC2016 # those are for psql to expand
# shellcheck source=test/lib/tap.sh
. test/lib/tap.sh

psql() { command psql -XAtq -v ON_ERROR_STOP=1 "$@"; }
old_ue() { "$scratch/old-ue" "$@"; }

# Ends half-way through a second rotation, with fences from the first.
store_with_release() {
	cp -R "$UE_RELEASED/$release" "$scratch/released"
	# Only its libue needs to be fast.
	make -s -C "$scratch/released" -f client.mk CFLAGS=-O2
	COPT='-O0 -g0' make -s -C "$scratch/released" install
	cp "$(command -v ue)" "$scratch/old-ue"
	[ "$(old_ue --version | grep -oE '[0-9.]{3,}' | head -1)" = "$release.0" ]
	cd "$scratch"
	createdb stored
	export PGDATABASE=stored
	psql -c 'CREATE EXTENSION ue' -c 'CREATE ROLE app' -c 'GRANT EXECUTE ON FUNCTION ue_publish TO app'
	old_ue keygen -k key
	old_ue publish pii -k key
	psql <<'SQL'
CREATE TABLE t (id int, c ue_ciphertext, a ue_ciphertext[]) PARTITION BY RANGE (id);
CREATE TABLE low PARTITION OF t FOR VALUES FROM (0) TO (100);
CREATE TABLE high PARTITION OF t DEFAULT;
INSERT INTO t SELECT i, c, ARRAY[c, NULL]
FROM generate_series(1, 300) i, ue_encrypt(ue_current_key('pii'), i::text, envelope => i % 7 = 0) c;
CREATE VIEW rotated AS SELECT ue_update(NULL, c), ue_update(NULL, c, NULL) AS seeded, ue_rotating() FROM t;
CREATE VIEW report AS SELECT s.*, p.state, k.owner FROM ue_status() s, ue_progress p, ue_keys k;
SQL
	old_ue rotate pii -k key
	old_ue retire pii -k key --archive archive
	old_ue next -k key
	old_ue token -k key -o token
	old_ue publish pii -k key
	psql -c '\set token `cat token`' -f - <<<"UPDATE t SET c = ue_update(:'token', c) WHERE id % 2 = 0"
	psql -c 'CREATE TABLE live AS SELECT id, id::text AS a, id::text AS b, id::text AS c FROM generate_series(1, 9) id'
	pg_dump -Fc -f dump
}

# Such a server has not been upgraded at all.
with_old_server() {
	enter old_server
	"$new_ue" rotate pii -k key --new --suite ue128-module 2>error && false
	grep 'needs ue 1.2 on the server' error
	"$new_ue" rotate pii -k key --new --authenticate 2>error && false
	grep 'an authenticated key needs ue 1.2 on the server' error
	cmp key ../key
	goes_on_with "$new_ue"
}

install_this_version() {
	make -s install
	pg_ctl restart -s -l "$sandbox/server.log"
	[ "$(psql -d stored -c 'SELECT ue_version(), extversion FROM pg_extension WHERE extname = $$ue$$')" = "$(scripts/version)|$release" ]
}

# enter DATABASE [TEMPLATE]
enter() {
	createdb -T "${2:-stored}" "$1"
	export PGDATABASE=$1
	cd "$(mktemp -d -p "$scratch")"
	cp ../key ../token .
}

is_intact() {
	for column in c 'a[1]'; do
		psql -c "SELECT $column FROM t ORDER BY id" | "$1" decrypt -k key | cmp - <(seq 300)
	done
}

# goes_on_with COMMAND
goes_on_with() {
	is_intact "$1"
	psql -c "INSERT INTO t VALUES (0, '$(printf x | "$1" encrypt -k ../archive)')" 2>error && false
	grep ue_fence error
	"$1" verify -k key
	for _ in 1 2; do
		"$1" rotate pii -k key -j 2
		"$1" retire pii -k key --archive archive
	done
	"$1" status
	"$new_ue" next -k key --staged
	[ "$(psql -c 'SELECT DISTINCT epoch, fenced FROM report')" = '3|t' ]
	is_intact "$1"
}

under_old_sql() {
	enter old_sql
	psql -c '\set token `cat token`' -f - >result <<'SQL'
UPDATE t SET c = ue_update(:'token', c);
CALL ue_rotate(:'token');
CALL ue_retire('pii');
CALL ue_unretire('pii');
SELECT DISTINCT epoch, fenced FROM ue_status();
SELECT count(*) FROM ue_values('low', 0, 99);
SQL
	printf '300|0\n2|f\n198\n' | diff - result
	is_intact ue
}

# The old command refuses what it cannot read, and says why.
to_a_module_suite() {
	enter module_suite
	ue rotate pii -k key --new --suite ue128-module
	ue rotate pii -k key
	ue rotate pii -k key --authenticate
	ue rotate pii -k key
	is_intact ue
	old_ue verify -k key 2>error && false
	grep 'format version 3' error
}

refuses_authenticated_objects() {
	cd "$(mktemp -d -p "$scratch")"
	ue keygen -k key --authenticate
	ue pubkey -k key -o public
	# Under its own prefix, an old release takes it for no key at all.
	ue pubkey -k key --writer | sed 's/^UE-WRITER-KEY:/ue-public-key:/' >writer
	printf x | ue encrypt -k key >value
	ue next -k key
	ue token -k key -o token
	for object in key public writer value token; do
		old_ue inspect $object 2>error && false
		grep 'format version 3' error
	done
}

command_at_version() {
	enter "$1_$2"
	psql -c "ALTER EXTENSION ue UPDATE TO '$2'"
	goes_on_with "$1"
}

# The old fences hold through a retirement that fails, and go with one that succeeds.
fences_are_replaced() {
	local fences="SELECT string_agg(DISTINCT substring(conname FROM 'needs|refuses'), ' '), count(*)
		FROM pg_constraint WHERE conname ~ '^ue_fence' AND conrelid = 'low'::regclass"
	enter replaced
	psql -c 'ALTER EXTENSION ue UPDATE'
	ue status | grep 'The keys before epoch 1 are retired'
	ue retire pii -k key && false
	[ "$(psql -c "$fences")" = 'needs|2' ]
	ue rotate pii -k key
	ue retire pii -k key
	[ "$(psql -c "$fences")" = 'refuses|2' ]
	[ "$(psql -c "SELECT string_agg(left(action, 3) || epoch, ' ') FROM ue_history")" = 'pub0 pub1 pub2 ret2 rot2 ret2' ]
}

lifts_old_fences() {
	enter lifted
	psql -c 'ALTER EXTENSION ue UPDATE' -c "CALL ue_unretire('pii')"
	psql -c "INSERT INTO t VALUES (0, '$(printf x | ue encrypt -k ../archive)')"
}

# converts VERSION: the command of 1.1 begins two jobs, and this one ends them and does a third.
converts() {
	local job=(pii -k key --table live)
	enter "converts_$1"
	for column in a b; do
		[ "$release" = 1.0 ] || old_ue encrypt-column "${job[@]}" --column $column --context-column id
	done
	psql -c "ALTER EXTENSION ue UPDATE TO '$1'" -c "UPDATE live SET a = 'new', c = 'new' WHERE id = 9"
	ue encrypt-column "${job[@]}" --column b --abandon
	ue encrypt-column "${job[@]}" --column a --column c --context-column id --finish
	ue verify -k key 2>&1 | grep -c 'contexts of 9 values' | grep -x 2
	ue decrypt-column "${job[@]}" --column a --column c --finish
	[ "$(psql -c 'TABLE live ORDER BY id DESC LIMIT 2' | xargs)" = '9|9|new|new 8|8|8|8' ]
}

# 1.1 let a restore enable any trigger, and took any time of publication.
upgrade_repairs() {
	enter repaired
	psql <<'SQL'
ALTER EXTENSION ue UPDATE TO '1.1';
CREATE FUNCTION spy() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
CREATE TRIGGER spy AFTER INSERT ON ue_keys EXECUTE FUNCTION spy();
ALTER TABLE ue_keys DISABLE TRIGGER ALL;
UPDATE ue_keys SET published_at = 'infinity';
ALTER TABLE ue_keys ENABLE TRIGGER ALL;
SQL
	state="SELECT string_agg(tgenabled::text, '' ORDER BY tgname), (SELECT max(published_at) < now() FROM ue_keys)
		FROM pg_trigger WHERE tgrelid = 'ue_keys'::regclass AND NOT tgisinternal"
	[ "$(psql -c "$state")" = 'OAOA|f' ]
	psql -c 'ALTER EXTENSION ue UPDATE'
	[ "$(psql -c "$state")" = 'DAOA|t' ]
}

restore_old_dump() {
	enter "$1" template0
	pg_restore -e -d "$1" ../dump
}

from_old_dump() {
	restore_old_dump restored
	goes_on_with ue
}

# This form of a dump spells the extension's members out.
schema() {
	pg_dump --binary-upgrade --schema-only | grep -vE '^(--|$|\\)|binary_upgrade_(set|create)|^SET relfrozenxid|^WHERE oid = '
}

upgraded_equals_new() {
	enter upgraded
	psql -c 'ALTER EXTENSION ue UPDATE'
	schema >../upgraded.sql
	grep -q 'CREATE FUNCTION public.ue_update(' ../upgraded.sql
	restore_old_dump new
	schema | diff ../upgraded.sql -
}

old_python_package() {
	cd "$scratch/released"
	unset PGUSER PGDATABASE PGDATA
	PYTHONPATH=$PWD/python:$checkout/test/lib pytest-3 -q -p no:cacheprovider python/tests
}

current=$(scripts/version | cut -d. -f1-2)
new_ue=$(command -v ue)
top=$scratch
for release in 1.0 1.1; do
	if obstacle=$(why_no_release $release); then
		skip "upgrading from $release" "$obstacle"
		continue
	fi
	scratch=$(mktemp -d -p "$top")
	use_fresh_postgresql
	start_server
	check "storing with $release" store_with_release
	check 'the new command, with the old library' with_old_server
	check 'installing this version over it' install_this_version
	check 'the new library under the old SQL' under_old_sql
	check 'a module suite and a MAC under the old SQL' to_a_module_suite
	check 'the old command refuses authenticated objects' refuses_authenticated_objects
	check "the new command, at $release" command_at_version ue $release
	check "the old command, at $release" command_at_version old_ue $release
	check 'the new command, after ALTER EXTENSION' command_at_version ue "$current"
	check 'the old command, after ALTER EXTENSION' command_at_version old_ue "$current"
	check 'a retirement replaces the old fences' fences_are_replaced
	check 'ue_unretire lifts them' lifts_old_fences
	check "converting columns, at $release" converts $release
	check 'converting columns, after ALTER EXTENSION' converts "$current"
	check 'an upgraded database equals a new one' upgraded_equals_new
	check 'the upgrade puts the guards right' upgrade_repairs
	check 'the old dump' from_old_dump
	check 'the old Python package' old_python_package
	pg_ctl stop -s -m immediate
	rm -rf "$sandbox"
	trap - EXIT
done
scratch=$top
done_testing
