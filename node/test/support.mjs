// test/checks/node.sh starts the server, and installs the package.
import assert from 'node:assert/strict';
import { execFile, execFileSync } from 'node:child_process';
import fs from 'node:fs';
import os from 'node:os';
import path from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { inspect, promisify } from 'node:util';

import pg from 'pg';
import { LiveKeyring } from 'ue';

export const SUITE = process.env.UE_TEST_SUITE ?? 'ue128-module';

export function run(program, words, options) {
  return execFileSync(program, words, { encoding: 'utf8', stdio: 'pipe', ...options });
}

/** A key file in a folder of its own. */
export class Keys {
  constructor(t, ...options) {
    this.folder = fs.mkdtempSync(path.join(os.tmpdir(), 'node'));
    t.after(() => fs.rmSync(this.folder, { recursive: true }));
    this.file = this.path('pii.key');
    this.env = { ...process.env };
    this.ue('keygen', '--suite', SUITE, ...options);
  }

  path(name) {
    return path.join(this.folder, name);
  }

  ue(...words) {
    return run('ue', [...words, '-k', this.file], { env: this.env });
  }

  /** The event loop goes on meanwhile. */
  ueAsync(...words) {
    return promisify(execFile)('ue', [...words, '-k', this.file], { env: this.env });
  }

  open(options) {
    return new LiveKeyring('pii', this.file, options);
  }

  /** From the next change on, the file is wrapped.  Returns the command that opens it. */
  wrap() {
    run('age-keygen', ['-o', this.path('identity')]);
    this.env.UE_WRAP = `age -e -i ${this.path('identity')}`;
    return this.env.UE_UNWRAP = `age -d -i ${this.path('identity')}`;
  }
}

/** A database with the key published.  No value with "hush" in it may reach the server. */
export class Deployment extends Keys {
  constructor(t, ...options) {
    super(t, '--search', ...options);
    this.database = this.env.PGDATABASE = path.basename(this.folder).toLowerCase();
    run('createdb', [this.database]);
    this.psql('CREATE EXTENSION ue');
    this.ue('publish', 'pii');
    this.pool = new pg.Pool({ database: this.database });
    // The server's log lacks the parameters of a statement that fails early.
    const sent = [];
    this.pool.on('connect', (client) => {
      const query = client.query.bind(client);
      client.query = (...given) => {
        sent.push(JSON.stringify(given));
        return query(...given);
      };
    });
    t.after(async () => {
      await this.pool.end();
      sent.forEach(assertQuiet);
    });
  }

  psql(statement) {
    return run('psql', ['-XAtq', '-c', statement], { env: this.env }).trimEnd();
  }
}

/** Any short word turns up in megabytes of base64 or hex. */
export function assertQuiet(text) {
  const words = text.replace(/(ue-[a-z-]+:|\\x)[A-Za-z0-9+/]{100,}/g, '');
  assert.equal(/.{0,80}(hush|UE-(SECRET|WRITER)-KEY:\w).{0,80}/i.exec(words)?.[0], undefined);
}

/** For assert.throws() and assert.rejects(): the error shows neither a key nor a value. */
export function quiet(type, phrase = /./) {
  return (error) => {
    assert.ok(error instanceof type, error);
    assert.match(error.message, phrase);
    assertQuiet(inspect(error, { showHidden: true, depth: null }) + JSON.stringify(error));
    return true;
  };
}

export async function until(condition) {
  for (const deadline = Date.now() + 60_000; !await condition(); await setTimeout(10)) {
    assert.ok(Date.now() < deadline, `${condition} never held`);
  }
}
