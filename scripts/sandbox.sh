# shellcheck shell=bash
# A throwaway installation: a copy of the sources, built and installed into a copy of PostgreSQL.
# The system's own server and its extension folder are never touched.

checkout=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

pg_config_is_complete() {
	[ -n "${PG_CONFIG:-}" ] && [ -e "$("$PG_CONFIG" --includedir-server)/postgres.h" ] &&
		[ -x "$("$PG_CONFIG" --bindir)/postgres" ]
}

# The one that PG_CONFIG names, or else the newest packaged one.
system_pg_config() {
	if pg_config_is_complete; then
		echo "$("$PG_CONFIG" --bindir)/pg_config"
	else
		printf '%s\n' /usr/lib/postgresql/*/bin/postgres | sort -V | tail -1 | sed 's/postgres$/pg_config/'
	fi
}

copy_checkout() {
	mkdir -p "$1"
	tar -C "$checkout" -cf - --exclude=./{.git,build,results,'regression.*',.mypy_cache} --exclude='*.'{o,so} \
		--exclude=./node/{dist,node_modules,'*.tgz'} . | tar -C "$1" -xf -
}

# PostgreSQL finds its files relative to its programs, so those are copied and the rest is linked.
copy_postgresql() {
	local config=$1 root=$2 option directory
	for option in bindir sharedir pkglibdir includedir-server; do
		directory=$("$config" "--$option")
		mkdir -p "$root$directory"
		if [ $option = bindir ]; then
			cp -RL "$directory/." "$root$directory"
		else
			cp -Rsf "$directory/." "$root$directory"
		fi
	done
	find "$root" ! -type d \( -name ue -o -name 'ue.*' -o -name 'ue--*' -o -name 'libue.*' \) -delete
	for directory in "$("$config" --includedir)"/{libpq-fe,postgres_ext,pg_config_ext}.h \
		"$("$config" --libdir)"/libpq.so*; do
		[ ! -e "$directory" ] || { mkdir -p "$root${directory%/*}" && ln -sf "$directory" "$root$directory"; }
	done
}

# PostgreSQL refuses to run as root.
unprivileged() {
	if [ "$(id -u)" = 0 ]; then
		setpriv --reuid=nobody --regid=nogroup --clear-groups "$@"
	else
		"$@"
	fi
}

sandbox_remove() {
	local pid_file
	cd /
	while IFS= read -r pid_file; do
		unprivileged pg_ctl stop -s -m immediate -D "${pid_file%/*}" 2>/dev/null || true
	done < <(find "$sandbox" -name postmaster.pid)
	if [ -n "${UE_KEEP_SANDBOX:-}" ]; then echo "Kept $sandbox" >&2; else rm -rf "$sandbox"; fi
}

# With ccache, only what has changed since the last sandbox is compiled.  The cache is copied in and
# out, since the checkout may be closed to the unprivileged user.
sandbox_make() {
	local kept=$checkout/build/ccache
	export CCACHE_DIR=$sandbox/ccache CCACHE_BASEDIR=$sandbox CCACHE_NOHASHDIR=1 CCACHE_MAXSIZE=50M
	if [ -d "$kept" ] && [ ! -d "$CCACHE_DIR" ]; then
		tar -C "${kept%/*}" -cf - ccache | unprivileged tar -C "$sandbox" -xf - || true
	fi
	PATH=/usr/lib/ccache:$PATH unprivileged make -s -j"$(nproc)" "$@"
	if [ -d "$CCACHE_DIR" ]; then
		{ rm -rf "$kept" && mkdir -p "${kept%/*}" && cp -R "$CCACHE_DIR" "$kept" &&
			chown -hR --reference="$checkout" "${kept%/*}"; } 2>/dev/null || true
	fi
}

# Leaves the shell in the copy of the sources, with the copies' programs first on the PATH.
sandbox_create() {
	local config
	config=$(system_pg_config)
	# Not TMPDIR: it may be closed to the unprivileged user, or too long for a socket's path.
	sandbox=$(mktemp -d /tmp/ue.XXXXXX)
	trap sandbox_remove EXIT
	trap 'exit 130' INT TERM HUP
	mkdir "$sandbox/tmp"
	copy_checkout "$sandbox/source"
	copy_postgresql "$config" "$sandbox/root"
	[ "$(id -u)" != 0 ] || chown -hR nobody:nogroup "$sandbox"

	# Nothing of the caller's may point a client at another server or at real keys.
	unset "${!PG@}" UE_KEY UE_KEY_FILE MAKEFLAGS MAKELEVEL MFLAGS DESTDIR PREFIX
	PG_CONFIG=$sandbox/root$("$config" --bindir)/pg_config
	export UE_SYSTEM_PG_CONFIG=$config
	export PG_CONFIG HOME=$sandbox TMPDIR=$sandbox/tmp PGHOST=$sandbox/tmp LC_ALL=C.UTF-8 SHELL=/bin/sh
	export PATH=${PG_CONFIG%/*}:/usr/bin:/bin:/usr/sbin:/sbin
	cd "$sandbox/source" || exit
	sandbox_make install
}

# Compiles the Node.js package in the sandbox, with a copy of the checkout's npm packages.
sandbox_add_node() {
	tar -C "$checkout/node" -cf - node_modules | unprivileged tar -C "$sandbox/source/node" -xf -
	(cd "$sandbox/source/node" && unprivileged npm run --silent prepack)
}

# Arguments are settings, such as shared_buffers=1GB.
sandbox_start_server() {
	export PGDATA=$sandbox/data PGUSER=postgres PGDATABASE=postgres
	unprivileged initdb --no-sync --auth=trust --username=postgres --encoding=UTF8 --no-locale >/dev/null
	printf '%s\n' "listen_addresses=''" "unix_socket_directories='$PGHOST'" "$@" >>"$PGDATA/postgresql.conf"
	unprivileged pg_ctl start -s -w -l "$sandbox/server.log"
}

# The releases' sources, in a folder for each, for the test of upgrades; if the checkout has that history.
sandbox_add_releases() {
	local release git=(git -c "safe.directory=$checkout" -C "$checkout")
	export UE_RELEASED=$sandbox/released
	for release in 1.0:57e7c4a5014906150ee1dacb91f5805050de1652 1.1:a969cbe1db7fd2370e72e4704d0d0a83ea360c92; do
		"${git[@]}" cat-file -e "${release#*:}" 2>/dev/null || continue
		mkdir -p "$UE_RELEASED/${release%:*}"
		"${git[@]}" archive "${release#*:}" | tar -C "$UE_RELEASED/${release%:*}" -xf -
	done
}

# Fails if sandbox_add_releases has left this version, and it can be built.
why_no_release() {
	if [ ! -d "${UE_RELEASED:-}/$1" ]; then
		echo 'its sources come from git history, and there is none'
	elif [ "$1" = 1.0 ] && [ "$("${PG_CONFIG:-pg_config}" --version | grep -oE '[0-9]+' | sed -n 1p)" -ge 18 ]; then
		echo 'it does not build on PostgreSQL 18'
	else
		false
	fi
}

# Points Perl, Python and pkg-config at the sandbox's installation.
sandbox_test_environment() {
	local libdir pgxs
	libdir=$(dirname "$("$PG_CONFIG" --bindir)")/lib
	pgxs=$(dirname "$("$PG_CONFIG" --pgxs)")/..
	export PKG_CONFIG_PATH=$libdir/pkgconfig UE_LIBRARY=$libdir/libue.so.1
	export PERL5LIB=$PWD/test/lib:$pgxs/test/perl PG_REGRESS=$pgxs/test/regress/pg_regress
	export PYTHONPATH=$PWD/python:$PWD/test/lib:$PWD/test/reference
	# Or each start of Python would compile the package again.
	unset PYTHONDONTWRITEBYTECODE
	export TESTDIR=$sandbox TESTDATADIR=$sandbox/tmp_check TESTLOGDIR=$sandbox/tmp_check/log
	unprivileged mkdir -p "$TESTLOGDIR"
}
