#!/bin/bash
# The Node.js package, installed outside the checkout from its packed archive, against a server.
# shellcheck source=test/lib/tap.sh
. test/lib/tap.sh

modules=$PWD/node/node_modules
app=$scratch/app

# Offline, so koffi comes as archives too.  Nothing else is there, and no compiler works.
installs() {
	mkdir "$app"
	cd "$scratch"
	npm pack --silent "$modules/.."
	npm pack --silent --ignore-scripts "$modules"/koffi "$modules"/@koromix/koffi-*
	cd "$app"
	echo '{}' >package.json
	CC=false CXX=false npm install --offline --no-audit ../*.tgz
	[ "$(node -p 'require("./node_modules/ue/package.json").version')" = "$("$modules/../../scripts/version")" ]
	ue keygen -k key --suite ue128-module
	[ "$(node -p 'new (require("ue").LiveKeyring)("pii", "key").encrypt("x") + ""' | ue decrypt -k key)" = x ]
}

# Each kind of module gets the types of its own copy of Drizzle.
has_types() {
	cd "$app"
	cp usage.ts usage.mts
	"$modules/.bin/tsc" --noEmit --strict --skipLibCheck --module node16 --types node usage.ts usage.mts
}

passes() {
	cd "$app"
	node --test-reporter=spec "$1"
}

check 'it installs from its archive' installs
ln -s "$modules" "$scratch/node_modules"
cp node/test/* docs/reference/node.md "$app"
check 'its types' has_types
start_server
for file in node/test/*.test.mjs; do
	check "$file" passes "${file##*/}"
done
done_testing
