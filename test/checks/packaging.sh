#!/bin/bash
# Each way to install, outside the checkout, up to a rotation.
# shellcheck source=test/lib/tap.sh
. test/lib/tap.sh

version=$(scripts/version)
# The sandbox has compiled the same sources with the same flags.
PATH=${PATH/:/:/usr/lib/ccache:}

rotates() {
	[[ $(command -v ue) == "$root"/* ]]
	start_server
	cd "$sandbox"
	ue keygen -k key --suite ue128-module
	psql -Xc 'CREATE EXTENSION ue' -c "CREATE TABLE t AS SELECT '$(printf secret | ue encrypt -k key)'::ue_ciphertext AS c"
	ue rotate pii -k key
	ue retire pii -k key --archive old
	[ "$(psql -XAtc 'TABLE t' | ue decrypt -k key) $(psql -XAtc 'SELECT ue_version()')" = "secret $version" ]
}

make_repository() {
	copy_checkout "$scratch/origin"
	cd "$scratch/origin"
	git init -q
	git add -A
	git -c user.name=test -c user.email=test@localhost commit -qm 'The sources'
	git clone -q "file://$scratch/origin" "$scratch/clone"
}

installs_rotates_and_uninstalls() {
	use_fresh_postgresql
	find "$root" ! -type d | sort >"$scratch/before"
	make -s -C "$1" install
	rotates
	make -s -C "$1" uninstall
	find "$root" ! -type d | sort | diff "$scratch/before" -
}

from_archive() {
	make -s -C "$scratch/clone" dist
	unzip -q "$scratch/clone/build/ue-$version.zip" -d "$scratch"
	[ "$(perl -MJSON::PP -0777ne 'print decode_json($_)->{version}' "$scratch/ue-$version/META.json")" = "$version" ]
	installs_rotates_and_uninstalls "$scratch/ue-$version"
}

from_packages() {
	local package
	# The packages are stripped, so they come out the same without debugging information.
	CCACHE_DISABLE=1 DEB_CFLAGS_STRIP=-g COPT=-g0 make -s -C "$scratch/clone" deb
	use_fresh_postgresql
	for package in "$scratch"/clone/build/{postgresql-*-ue,ue,libue1,libue-dev}_"$version"_*.deb; do
		dpkg-deb -x "$package" "$root"
		[[ $package == */postgresql-* || $(dpkg-deb -f "$package" Depends) != *postgresql* ]]
	done
	rotates
}

# pg_config answers for libpq alone, as on an application host.
client_without_server_headers() {
	use_fresh_postgresql
	rm -r "$("$PG_CONFIG" --includedir-server)"
	cd "$scratch/clone"
	[[ $(make 2>&1) == *'make -f client.mk'* ]]
	make -s -f client.mk clean
	make -s -f client.mk install PREFIX="$scratch/host"
	"$scratch/host/bin/ue" --version
}

exports_only_its_header() {
	local lib=$scratch/host/lib
	readelf -d "$lib/libue.so" | grep -F 'soname: [libue.so.1]'
	grep -E '^UE_(API|CHECKED)' src/core/ue.h | grep -oE '\bue_\w+\(' | tr -d '(' | sort >"$scratch/declared"
	nm -D --defined-only -j "$lib/libue.so" | sort | diff "$scratch/declared" -
	nm -g --defined-only -j "$lib/libue.a" | grep -vE ':$|^$' | sort | diff "$scratch/declared" -
	[ -z "$(nm -D -u -j "$lib/libue.so" | grep -E '^(_?exit|abort|puts|perror|(__)?f?printf|fwrite|write)(_chk)?@' || true)" ]
}

build_python_packages() {
	cp -R "$scratch/clone/python" "$scratch/python"
	cd /
	python3 -m build --no-isolation --outdir "$scratch/dist" "$scratch/python"
}

with_pip() {
	local site
	site=$(mktemp -d -p "$scratch")
	cd /
	python3 -m pip install -q --no-index --no-build-isolation --target "$site" "$1"
	[ -e "$site/ue/py.typed" ]
	[ -d "$site/ue-$version.dist-info" ]
	PYTHONPATH=$site python3 -c 'import ue.django, ue.psycopg, ue.sqlalchemy
k = ue.Keyring.generate(); assert k.decrypt(k.public_key().encrypt("x")) == b"x"'
}

check 'making a repository' make_repository
check 'a clone' installs_rotates_and_uninstalls "$scratch/clone"
check 'the source archive' from_archive
if [[ $UE_SYSTEM_PG_CONFIG == /usr/lib/postgresql/* ]]; then
	check 'the Debian packages' from_packages
else
	skip 'the Debian packages' 'they are for the packaged PostgreSQL'
fi
check 'the client alone' client_without_server_headers
check 'libue exports its header, and cannot exit or print' exports_only_its_header
check 'building the Python package outside the checkout' build_python_packages
check 'its wheel' with_pip "$scratch/dist/ue-$version-py3-none-any.whl"
check 'its source package' with_pip "$scratch/dist/ue-$version.tar.gz"
check 'its git URL' with_pip "git+file://$scratch/origin#subdirectory=python"
done_testing
