// Following a key file, with no database.
import assert from 'node:assert/strict';
import fs from 'node:fs';
import { createRequire } from 'node:module';
import test from 'node:test';
import { setTimeout } from 'node:timers/promises';
import { inspect } from 'node:util';
import { Worker } from 'node:worker_threads';

import * as ue from 'ue';

import { Keys, SUITE, assertQuiet, quiet, run, until } from './support.mjs';

const epoch = (keys) => keys.encrypt('x').key.epoch;
const unstage = (file) => fs.writeFileSync(file,
  fs.readFileSync(file, 'utf8').replace(/^# staged.*/gm, ''));

function withEnvironment(variables, action) {
  Object.assign(process.env, variables);
  try {
    return action();
  } finally {
    for (const name of Object.keys(variables)) delete process.env[name];
  }
}

test('a value comes back from each of its forms, and only in its context', (t) => {
  const files = new Keys(t, '--search');
  const keys = files.open();
  const value = keys.encrypt('hush é', { context: '7', search: 'users.email:casefold' });
  const binary = Buffer.from(String(value).split(':')[1], 'base64');
  for (const form of [value, String(value), JSON.parse(JSON.stringify(value)), binary]) {
    assert.deepEqual(keys.decrypt(form, { context: '7' }), Buffer.from('hush é'));
  }
  const { keyring, key_id: id } = JSON.parse(run('ue', ['inspect', '--json', files.file]));
  assert.deepEqual(value.key, { keyring, epoch: 0, id, suite: SUITE, authenticated: false });
  assert.throws(() => keys.decrypt(value), quiet(ue.WrongContextError));
  assert.equal(keys.decrypt(keys.encrypt(new Uint8Array())).length, 0);
  const long = Buffer.alloc(2 << 20, 'hush');
  assert.throws(() => keys.encrypt(long), quiet(ue.TooLargeError));
  assert.deepEqual(keys.decrypt(keys.encrypt(long, { envelope: true })), long);
  assert.equal(long.toString('utf8', 0, 4), 'hush', "the caller's bytes are not wiped");
});

test('each failure has its class, and shows no secret', (t) => {
  const files = new Keys(t, '--authenticate');
  const keys = files.open();
  const plain = new Keys(t).open();
  const binary = Buffer.from(String(keys.encrypt('hush')).split(':')[1], 'base64');
  const secret = fs.readFileSync(files.file, 'utf8');
  binary[500] ^= 1;
  for (const [action, type, phrase] of [
    [() => keys.decrypt(binary), ue.NotAuthenticError],
    [() => keys.decrypt(plain.encrypt('hush')), ue.WrongKeyError],
    [() => keys.decrypt('hush'), ue.FormatError],
    [() => keys.decrypt(String(keys.encrypt('hush')).slice(0, -9)), ue.DamagedError],
    [() => keys.decrypt(null), TypeError],
    [() => keys.decrypt(`${keys.encrypt('hush')}\0é\ud800A`), ue.DamagedError],
    [() => keys.decrypt(binary.subarray(0, -1)), ue.DamagedError],
    [() => plain.decrypt(plain.encrypt('hush'), { authenticated: true }), ue.NotAuthenticError],
    [() => plain.encrypt('hush', { authenticated: true }), ue.NoCurrentKeyError],
    [() => keys.encrypt('hush', { search: 'a' }), ue.ArgumentError, /not searchable/],
    [() => keys.lookup('hush', { search: 'a' }), ue.ArgumentError, /searchable/],
    [() => keys.lookup('hush', {}), TypeError],
    [() => keys.encrypt('hush', Object.create({ contxt: '7' })), TypeError],
    [() => keys.encrypt('hush\ud800'), ue.ArgumentError],
    [() => keys.encrypt(['hush']), TypeError],
    [() => keys.encrypt('hush', { contxt: '7' }), TypeError],
    [() => keys.encrypt('hush', { context: 7 }), TypeError],
    [() => keys.encrypt('x', 'hush'), TypeError],
    [() => new ue.LiveKeyring('pii', secret), ue.ArgumentError],
    [() => new ue.LiveKeyring(secret, files.file), ue.ArgumentError],
    [() => new ue.LiveKeyring('pii', '/dev/zero'), ue.TooLargeError],
    [() => files.open({ minEpoch: -1 }), ue.ArgumentError],
  ]) {
    assert.throws(action, quiet(type, phrase), String(action));
  }
  assert.ok(new ue.WrongKeyError() instanceof ue.Error);
  assert.equal(new ue.WrongKeyError().name, 'WrongKeyError');
});

test('a label is taken whole, or refused', (t) => {
  const keys = new Keys(t, '--search').open();
  for (const search of ['', 'a\0b', 'aé', 'a\ud800', 'a:b', 'a'.repeat(256)]) {
    assert.throws(() => keys.encrypt('hush', { search }), quiet(ue.ArgumentError, /a label has/));
    assert.throws(() => keys.lookup('hush', { search }), quiet(ue.ArgumentError, /a label has/));
  }
});

test('neither inspect nor JSON shows a secret', (t) => {
  const keys = new Keys(t, '--authenticate').open({ unwrap: 'hush' });
  for (const object of [keys, keys.encrypt('hush')]) {
    assertQuiet(inspect(object) + JSON.stringify(object));
    assert.deepEqual(Reflect.ownKeys(object), []);
  }
});

test('it passes over a staged key, and never goes back', (t) => {
  const files = new Keys(t);
  const [writer, reader, first] = [files.open(), files.open(), fs.readFileSync(files.file)];
  files.ue('next', '--staged');
  fs.copyFileSync(files.file, files.path('ahead.key'));
  unstage(files.path('ahead.key'));
  const ahead = new ue.LiveKeyring('pii', files.path('ahead.key')).encrypt('x');
  assert.equal(String(writer.decrypt(ahead)), 'x');
  assert.equal(epoch(writer), 0);
  unstage(files.file);
  assert.equal(epoch(writer), 1);
  reader.decrypt(ahead);
  fs.writeFileSync(files.file, first);
  for (const keys of [writer, reader, files.open({ minEpoch: 1 })]) {
    assert.throws(() => epoch(keys), quiet(ue.NoCurrentKeyError, /needs epoch 1/));
  }
  assert.throws(() => reader.decrypt(ahead), quiet(ue.WrongKeyError));
});

for (const hasStatx of [true, false]) {
  test(`it sees a file of the same size and age, ${hasStatx ? 'with' : 'without'} statx`, (t) => {
    const require = createRequire(import.meta.url);
    const { lib } = require(require.resolve('ue').replace(/index.js$/, 'native.js'));
    if (!hasStatx) t.mock.method(lib(), 'statx', () => -1);
    const [one, two] = [new Keys(t), new Keys(t)];
    const [first, second] = [one, two].map((files) => files.open().encrypt('x').key.id);
    const [link, content] = [one.path('link'), fs.readFileSync(one.file)];
    for (const { file } of [one, two]) fs.utimesSync(file, 1, 1);
    fs.symlinkSync(one.file, link);
    const keys = new ue.LiveKeyring('pii', link);
    assert.equal(keys.encrypt('x').key.id, first);
    fs.rmSync(link);
    fs.symlinkSync(two.file, link);
    assert.equal(keys.encrypt('x').key.id, second);
    // The file system's clock ticks only every few milliseconds.
    run('sleep', ['0.02']);
    fs.writeFileSync(two.file, content);
    fs.utimesSync(two.file, 1, 1);
    assert.equal(keys.encrypt('x').key.id, first);
  });
}

test('a file that is gone or broken stops writes and lookups, but no read', (t) => {
  const files = new Keys(t, '--search');
  const keys = files.open();
  const [value, content] = [keys.encrypt('x'), fs.readFileSync(files.file)];
  for (const [harm, error] of [
    [() => fs.rmSync(files.file), { code: 'ENOENT' }],
    [() => fs.writeFileSync(files.file, ''), quiet(ue.FormatError)],
    [() => fs.writeFileSync(files.file, content.subarray(0, -9)), quiet(ue.DamagedError)],
  ]) {
    harm();
    assert.throws(() => epoch(keys), error);
    assert.throws(() => keys.lookup('x', { search: 'a' }), error);
    assert.equal(String(keys.decrypt(value)), 'x');
  }
  fs.writeFileSync(files.file, Buffer.from(`\ufeff${content}`, 'utf16le'));
  assert.equal(epoch(keys), 0);
});

test('keys come from the environment, and a lazy file need not be there yet', (t) => {
  const files = new Keys(t);
  const [UE_KEY, UE_KEY_FILE] = [fs.readFileSync(files.file, 'utf8'), files.file];
  const open = () => new ue.LiveKeyring('pii');
  const value = withEnvironment({ UE_KEY }, open).encrypt('x');
  assert.equal(String(withEnvironment({ UE_KEY_FILE }, open).decrypt(value)), 'x');
  for (const variables of [{}, { UE_KEY, UE_KEY_FILE }]) {
    assert.throws(() => withEnvironment(variables, open), quiet(ue.ArgumentError));
  }
  const lazy = new ue.LiveKeyring('pii', files.path('later.key'), { lazy: true });
  assert.throws(() => lazy.decrypt(value), { code: 'ENOENT' });
  fs.copyFileSync(files.file, files.path('later.key'));
  assert.equal(String(lazy.decrypt(value)), 'x');
});

test("a writer's key writes, and does nothing else", (t) => {
  const files = new Keys(t, '--authenticate', '--search');
  const exported = files.path('writer.key');
  files.ue('pubkey', '--writer', '-o', exported);
  const writer = new ue.LiveKeyring('pii', exported);
  const value = writer.encrypt('x');
  assert.equal(String(files.open().decrypt(value, { authenticated: true })), 'x');
  assert.throws(() => writer.decrypt(value), quiet(ue.WrongKeyError));
  assert.throws(() => writer.encrypt('hush', { search: 'a' }), quiet(ue.ArgumentError));
  assert.throws(() => writer.lookup('hush', { search: 'a' }), quiet(ue.ArgumentError));
  files.ue('next');
  files.ue('pubkey', '--writer', '-o', exported);
  assert.equal(epoch(writer), 1);
  files.ue('pubkey', '-o', exported);
  assert.throws(() => epoch(writer), quiet(ue.Error, /writer's key/));
});

test('a changed file is unwrapped while the event loop runs', async (t) => {
  const files = new Keys(t);
  const [age, gate, calls] = [files.wrap(), files.path('gate'), files.path('calls')];
  const unwrap = `echo >>${calls}; while [ -e ${gate} ]; do sleep 0.01; done; ${age} # hush`;
  files.ue('next');
  assert.throws(() => files.open(), quiet(ue.FormatError, /UE_UNWRAP/));
  const keys = files.open({ unwrap });
  const old = keys.encrypt('old');

  // Only this test's own event loop can open the gate.
  fs.writeFileSync(gate, '');
  files.ue('next');
  const fresh = files.open({ unwrap: age }).encrypt('fresh');
  assert.equal(epoch(keys), 1);
  assert.equal(String(keys.decrypt(old)), 'old');
  assert.throws(() => keys.decrypt(fresh), quiet(ue.KeyFileError, /refresh/));
  setImmediate(() => fs.rmSync(gate));
  await keys.refresh();
  assert.deepEqual([epoch(keys), String(keys.decrypt(fresh))], [2, 'fresh']);
  assert.equal(fs.statSync(calls).size, 2);

  files.ue('next');
  await until(() => fs.statSync(calls).size === 3);
  await keys.refresh();
});

test('keys that were withdrawn write nothing while the next file is unwrapped', async (t) => {
  const [files, others] = [new Keys(t), new Keys(t)];
  const keys = files.open({ unwrap: 'base64 -d' });
  fs.rmSync(files.file);
  assert.throws(() => epoch(keys), { code: 'ENOENT' });
  fs.writeFileSync(files.file, fs.readFileSync(others.file, 'base64'));
  assert.throws(() => epoch(keys), quiet(ue.KeyFileError));
  await keys.refresh();
  assert.equal(String(others.open().decrypt(keys.encrypt('x'))), 'x');
});

for (const [how, command, flag] of [['a link', 'ln', '-sf'], ['a copy', 'cp', '-b']]) {
  test(`an unwrapping is dropped if the file from before has come back as ${how}`, async (t) => {
    const files = new Keys(t);
    const [file, done] = ['wrapped', 'done'].map((name) => files.path(name));
    const put = (name) => run(command, [flag, files.path(name), file]);
    fs.writeFileSync(files.path('a'), fs.readFileSync(files.file, 'base64'));
    files.ue('next');
    fs.writeFileSync(files.path('b'), fs.readFileSync(files.file, 'base64'));
    put('a');
    const keys = new ue.LiveKeyring('pii', file, { unwrap: `base64 -d; echo >>${done}` });
    put('b');
    assert.equal(epoch(keys), 0);
    put('a');
    // Not until(): the wrong key would be in use for less than its pause.
    for (let turn = 0, turnsAfter = 0; turnsAfter < 100; turn++) {
      assert.ok(turn < 10_000, 'the unwrapping never ends');
      await setTimeout(1);
      assert.equal(epoch(keys), 0);
      if (fs.statSync(done).size >= 2) turnsAfter++;
    }
    await keys.refresh();
    assert.equal(epoch(keys), 0);
  });
}

test('a damaged key file leaves no copy in the pool that Buffers share', (t) => {
  const files = new Keys(t);
  const program = `try { new (require('ue').LiveKeyring)('pii', '${files.file}') } catch (error) {
    console.log(error.name, Buffer.from(Buffer.from('x').buffer).includes('SECRET-KEY:')) }`;
  run('sed', ['-i', '/^#/d; s/^U/u/', files.file]);
  assert.equal(run(process.execPath, ['-e', program]), 'FormatError false\n');
});

test('while unwrapping fails, the keys from before go on', async (t) => {
  const files = new Keys(t);
  const down = files.path('down');
  const unwrap = `test ! -e ${down} && ${files.wrap()} # hush`;
  const keys = files.open({ unwrap });
  fs.writeFileSync(down, '');
  files.ue('next');
  const failure = quiet(ue.KeyFileError, /exited with 1/);
  await assert.rejects(keys.refresh(), failure);
  assert.throws(() => files.open({ unwrap }), failure);
  assert.throws(() => files.open({ unwrap: 'yes hush' }), quiet(ue.KeyFileError));
  assert.throws(() => files.open({ unwrap: 'echo hush' }), quiet(ue.FormatError));
  assert.equal(epoch(keys), 0);
  fs.rmSync(down);
  await until(() => epoch(keys) === 1);
});

test('it works from require() and in worker threads, and keeps no process alive', async (t) => {
  const files = new Keys(t);
  const program = `const keys = new (require('ue').LiveKeyring)('pii', '${files.file}',
    { unwrap: 'cat' }); const text = String(keys.decrypt(keys.encrypt('x')));`;
  assert.equal(run(process.execPath, ['-p', `${program} text`], { timeout: 60_000 }), 'x\n');
  const source = `${program} require('worker_threads').parentPort.postMessage(text)`;
  assert.deepEqual(await Promise.all([1, 2].map(() => new Promise((resolve, reject) => {
    new Worker(source, { eval: true }).on('message', resolve).on('error', reject);
  }))), ['x', 'x']);
});
