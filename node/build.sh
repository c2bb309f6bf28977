#!/bin/sh
# Compiles to CommonJS, which either kind of module can load, so that each class exists only once.
# Drizzle has a copy of its classes for each kind, so its adapter is compiled as an ES module too.
set -eu

rm -rf dist
# "npm run lint" checks the types.
tsc --noCheck
tsc --module es2022 --moduleResolution bundler --noCheck --outDir dist/esm
mv dist/esm/drizzle.js dist/drizzle.mjs
mv dist/esm/drizzle.d.ts dist/drizzle.d.mts
rm -r dist/esm
