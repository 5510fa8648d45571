import { createHash } from 'node:crypto';
import {
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  realpathSync,
  renameSync,
  rmSync,
  symlinkSync,
} from 'node:fs';
import { request } from 'node:http';
import path from 'node:path';

import { beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';

import { hubCache } from '../../src/checkpoint/hub/settings';
import { openCheckpoint } from '../../src/checkpoint/open';
import { tryLock } from '../../src/tensor/file-lock';
import { fixture, put, readJson } from '../support/files.mjs';
import { cli, engine, scratch } from '../support/harness';
import { COMMIT, listen, startHub } from '../support/hub.mjs';
import { SAMPLE, valuesIn } from '../support/running';
import { shardedSample } from '../support/shards';
import { withAdapter } from '../../src/protocol/merged';

// Pauses between attempts are recorded, in seconds, and cut short.
const pauses = vi.hoisted(() => []);
vi.mock('node:timers/promises', async (original) => {
  const timers = await original();
  const setTimeout = (ms, ...rest) => (pauses.push(ms / 1000), timers.setTimeout(Math.min(ms, 5), ...rest));
  return { ...timers, setTimeout };
});
beforeEach(() => void (pauses.length = 0));

const PROXY_VARIABLES = ['http', 'https', 'all', 'no'].flatMap((name) => [
  `${name}_proxy`,
  `${name.toUpperCase()}_PROXY`,
]);
const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');
const hasWeights = (snapshot, hub) =>
  readFileSync(path.join(snapshot, 'model.safetensors')).equals(hub.files.get('model.safetensors'));

const K = 'model.layers.0.self_attn.k_proj.weight';

let models = 0;

/** Each test has an id of its own, since listings are remembered. */
async function hubWith(folder = SAMPLE) {
  const [hub, home] = [await startHub(folder), scratch()];
  const settings = {
    HF_ENDPOINT: hub.url,
    HF_HOME: home,
    HF_HUB_CACHE: '',
    HF_TOKEN: '',
    HF_TOKEN_PATH: '',
    HF_HUB_OFFLINE: '',
    HUGGINGFACE_HUB_CACHE: '',
    HUGGING_FACE_HUB_TOKEN: '',
    TRANSFORMERS_OFFLINE: '',
    ...Object.fromEntries(PROXY_VARIABLES.map((name) => [name, ''])),
  };
  for (const [name, value] of Object.entries(settings)) vi.stubEnv(name, value);
  onTestFinished(() => (hub.stop(), vi.unstubAllEnvs()));
  const name = `model${++models}`;
  return {
    hub,
    home,
    id: `owner/${name}`,
    repository: path.join(home, `hub/models--owner--${name}`),
    snapshot: path.join(home, `hub/models--owner--${name}/snapshots`, COMMIT),
  };
}

test('an adapter is listed from the Hub, and fetched for a job', async () => {
  const { id } = await hubWith(fixture('adapters/patterns'));
  expect(await engine().inspect({ path: id })).toMatchObject({
    isRemote: true,
    adapter: { ranks: [1, 2, 3] },
  });
  const request = {
    path: withAdapter(fixture('models/llama'), id),
    out: path.join(scratch(), 'out'),
    format: 'int8',
  };
  await expect(engine().quantize(request)).rejects.toThrow(`quantlens download hf:${id}`);
  const { out } = await engine().quantize({ ...request, downloads: true });
  expect((await engine().inspect({ path: out })).original).toContain(path.join('snapshots', COMMIT));
});

test("an adapter's base is found in the cache", async () => {
  const { id } = await hubWith();
  const adapter = scratch();
  cpSync(fixture('adapters/patterns'), adapter, { recursive: true });
  const config = path.join(adapter, 'adapter_config.json');
  put(config, { ...readJson(config), base_model_name_or_path: id });
  const offered = async () => (await engine().inspect({ path: adapter })).adapter.baseOnDisk;
  expect(await offered()).toBeUndefined();
  const { path: snapshot } = await engine().download({ path: id });
  expect(await offered()).toBe(path.join(snapshot, 'model.safetensors'));
});

test('a model is listed, and one tensor read, with little fetched', async () => {
  const { hub, id } = await hubWith();
  const [remote, local] = [await engine().inspect({ path: id }), await engine().inspect({ path: SAMPLE })];
  expect(remote).toMatchObject({ name: id, isRemote: true, architecture: 'llama', tensors: local.tensors });
  expect(await valuesIn(id, K)).toEqual(await valuesIn(SAMPLE, K));
  expect(hub.sent).toBeLessThan(local.bytes / 20);
});

test('a mirror that lists no sizes is asked for each', async () => {
  const { hub, id, snapshot } = await hubWith();
  hub.listsNamesOnly = true;
  expect(await valuesIn(id, K)).toEqual(await valuesIn(SAMPLE, K));
  expect(hub.sent).toBeLessThan(1e5);
  await engine().download({ path: id });
  expect(await valuesIn(snapshot, K)).toEqual(await valuesIn(SAMPLE, K));
});

test('nothing that needs the whole model downloads it unasked', async () => {
  const { hub, id } = await hubWith();
  await expect(engine().quantize({ path: id, out: path.join(scratch(), 'out') })).rejects.toThrow(
    /Download it first: quantlens download/,
  );
  await expect(engine().check({ path: id })).rejects.toThrow(/Download it first/);
  expect(hub.sent).toBeLessThan(1e5);
});

test('quantize, as the command line asks for it, downloads the model once', async () => {
  const { hub, id } = await hubWith();
  const request = () => ({ path: id, out: path.join(scratch(), 'model.gguf'), downloads: true });
  await expect(engine().quantize({ ...request(), method: 'gtpq' })).rejects.toThrow(/no method "gtpq"/);
  expect(hub.sent).toBeLessThan(1e5);
  const { out } = await engine().quantize({ ...request(), format: 'f32' });
  expect(await valuesIn(out, K)).toEqual(await valuesIn(SAMPLE, K));
  const sent = hub.sent;
  await engine().quantize(request());
  expect(hub.sent - sent).toBeLessThan(1e4);
});

test('a private model needs HF_TOKEN, which goes to the Hub alone', async () => {
  const { hub, id } = await hubWith();
  hub.token = 'secret';
  await expect(engine().inspect({ path: id })).rejects.toThrow(
    /does not exist on this disk.*private \(401\).*set HF_TOKEN/,
  );
  vi.stubEnv('HF_TOKEN', 'secret');
  expect((await engine().inspect({ path: id })).problems).toEqual([]);
  expect(new Set(hub.tokensAtStore)).toEqual(new Set([undefined]));
});

test('a rate limit is waited out, and said if it lasts', async () => {
  const { hub, id } = await hubWith();
  hub.throttled = 100;
  await expect(engine().inspect({ path: id })).rejects.toThrow(/limits the rate of requests \(429\)/);
  hub.throttled = 2;
  expect((await engine().inspect({ path: id })).tensors).toHaveLength(56);
});

describe('a poor connection', () => {
  test.each([
    ['Retry-After in seconds', 429, () => ({ 'retry-after': '300' })],
    ['Retry-After as a date', 503, () => ({ 'retry-after': new Date(Date.now() + 301_000).toUTCString() })],
    ['RateLimit', 429, () => ({ ratelimit: '"api";r=0;t=300' })],
  ])('a download waits five minutes for %s, and a view says so at once', async (_, status, headers) => {
    const { hub, id, snapshot } = await hubWith();
    Object.assign(hub, { throttled: 2, refusal: [status, headers()] });
    await expect(engine().inspect({ path: id })).rejects.toThrow('Try again in 5 min');
    expect(pauses).toEqual([]);
    const messages = [];
    await engine().download({ path: id }, { update: ({ message }) => messages.push(message) });
    expect(pauses).toEqual([expect.closeTo(300, -1)]);
    expect(messages[0]).toMatch(`Trying again in 5 min`);
    expect(hasWeights(snapshot, hub)).toBe(true);
  });

  test('the end of the rate window is no reason to wait after a server error', async () => {
    const { hub, id } = await hubWith();
    Object.assign(hub, { throttled: 1, refusal: [502, { ratelimit: '"api";r=499;t=300' }] });
    expect((await engine().inspect({ path: id })).tensors).toHaveLength(56);
  });

  test('a wait can be cancelled', async () => {
    const { hub, id } = await hubWith();
    Object.assign(hub, { throttled: 1, refusal: [429, { 'retry-after': '300' }] });
    const job = new AbortController();
    await expect(
      engine().download({ path: id }, { signal: job.signal, update: () => job.abort() }),
    ).rejects.toMatchObject({ name: 'AbortError' });
    expect(hub.sent).toBe(0);
  });

  test('a view outlasts dropped connections', async () => {
    const { hub, id } = await hubWith();
    hub.dropped = 2;
    await engine().inspect({ path: id });
    hub.dropped = 2;
    expect(await valuesIn(id, K)).toEqual(await valuesIn(SAMPLE, K));
    expect(pauses).toEqual([0, 1, 0, 1]);
  });

  test.each([
    ['breaks', { breakAfter: 200_000 }],
    ['stalls', { stallAfter: 1_500_000 }],
  ])('a download whose every answer %s resumes for as long as it gains', async (_, fault) => {
    const { hub, id, snapshot } = await hubWith();
    Object.assign(hub, fault);
    vi.stubEnv('HF_HUB_DOWNLOAD_TIMEOUT', '0.4');
    const fractions = [];
    const { bytes } = await engine().download(
      { path: id },
      { update: ({ fraction }) => fractions.push(fraction) },
    );
    expect(hasWeights(snapshot, hub)).toBe(true);
    expect(hub.ranges.at(-1)).toMatch(/^bytes=[1-9]\d+-$/);
    expect(hub.sent).toBeLessThan(1.5 * bytes);
    expect(fractions).toEqual(fractions.toSorted((a, b) => a - b));
  });

  test('one that gains nothing stops, goes on next time, and then the model needs no network', async () => {
    const { hub, id, snapshot } = await hubWith();
    await engine().inspect({ path: id });
    Object.assign(hub, { breakAfter: 500_000, ignoresRanges: true });
    await expect(engine().download({ path: id })).rejects.toThrow(/broke off.*goes on from there/);
    expect(existsSync(path.join(snapshot, 'model.safetensors'))).toBe(false);
    Object.assign(hub, { breakAfter: undefined, ignoresRanges: false });
    expect((await engine().download({ path: id })).path).toBe(snapshot);
    expect(hub.ranges.at(-1)).toMatch(/^bytes=[1-9]\d+-$/);
    expect(hasWeights(snapshot, hub)).toBe(true);
    vi.stubEnv('HF_HUB_OFFLINE', '1');
    expect(cli('check', id, '--json').json).toMatchObject({ isRemote: false, problems: [] });
  });

  test('half a cached model is not passed off as downloaded while the Hub is away', async () => {
    const { hub, id, repository, snapshot } = await hubWith(shardedSample());
    cpSync(shardedSample(), snapshot, { recursive: true });
    put(path.join(repository, 'refs/main'), COMMIT);
    rmSync(path.join(snapshot, 'model-00002-of-00002.safetensors'));
    hub.dropped = 100;
    await expect(engine().download({ path: id })).rejects.toThrow(/Cannot reach/);
    hub.dropped = 0;
    expect(await engine().download({ path: id })).toMatchObject({ path: snapshot, problems: [] });
    expect((await openCheckpoint(snapshot)).problems).toEqual([]);
  });
});

describe('a cache that is shared with huggingface_hub', () => {
  test('shards in its shared blob store open by folder, by shard and by id', async () => {
    const { home, id, snapshot } = await hubWith(shardedSample());
    await engine().download({ path: id });
    for (const name of readdirSync(snapshot).filter((name) => name.endsWith('.safetensors'))) {
      const blob = realpathSync(path.join(snapshot, name));
      const hash = sha256(name);
      const shared = path.join(home, 'hub/blobs', hash.slice(0, 2), hash);
      mkdirSync(path.dirname(shared), { recursive: true });
      renameSync(blob, shared);
      symlinkSync(path.relative(path.dirname(blob), shared), blob);
    }
    for (const given of [snapshot, path.join(snapshot, 'model-00002-of-00002.safetensors'), id])
      expect(await openCheckpoint(given)).toMatchObject({
        path: snapshot,
        config: { model_type: 'llama' },
        companions: { names: expect.arrayContaining(['tokenizer.json']) },
        weights: { length: 56 },
        problems: [],
      });
  });

  test('cached weights do not open as a model without a config, or silently without a tokenizer', async () => {
    const { id, snapshot } = await hubWith();
    await engine().download({ path: id });
    rmSync(path.join(snapshot, 'tokenizer.json'));
    expect(await openCheckpoint(id)).toMatchObject({
      path: snapshot,
      problems: [
        { severity: 'warning', message: expect.stringMatching(/lacks tokenizer.json.*quantlens download/) },
      ],
    });
    rmSync(path.join(snapshot, 'config.json'));
    expect(await openCheckpoint(id)).toMatchObject({ path: `hf:${id}`, config: { model_type: 'llama' } });
  });

  test('a download waits for the lock on its blob, and takes what the holder fetched', async () => {
    const { hub, home, id, repository, snapshot } = await hubWith();
    const weights = hub.files.get('model.safetensors');
    const lockFile = put(
      path.join(home, 'hub/.locks', path.basename(repository), `${sha256(weights)}.lock`),
      '',
    );
    const lock = tryLock(lockFile);
    const update = ({ message }) => {
      if (!message.startsWith('Waiting for another program')) return;
      put(path.join(repository, 'blobs', sha256(weights)), weights);
      lock[Symbol.dispose]();
    };
    await engine().download({ path: id }, { update });
    expect(hub.sent).toBeLessThan(weights.length);
    expect(hasWeights(snapshot, hub)).toBe(true);
    using afterwards = tryLock(lockFile);
    expect(afterwards).not.toBe('taken');
  });

  test('two downloads at once fetch each byte once', async () => {
    const { hub, id } = await hubWith();
    const [{ bytes }] = await Promise.all([1, 2].map(() => engine().download({ path: id })));
    expect(hub.sent).toBe(bytes);
  });

  test('a spoilt partial file costs a fresh start, not the download', async () => {
    const { hub, id, repository, snapshot } = await hubWith();
    const blob = sha256(hub.files.get('model.safetensors'));
    put(path.join(repository, 'blobs', `${blob}.incomplete`), Buffer.alloc(1000));
    await engine().download({ path: id });
    expect(hasWeights(snapshot, hub)).toBe(true);
  });

  test.each([
    ['HF_HOME', '~/hf', 'hf/hub'],
    ['HF_HOME', '$HOME/hf', 'hf/hub'],
    ['HF_HUB_CACHE', '~/${PLACE}', 'models'],
    ['HUGGINGFACE_HUB_CACHE', '~/old', 'old'],
    ['XDG_CACHE_HOME', '~', 'huggingface/hub'],
  ])('%s=%s is expanded', (name, value, expected) => {
    const home = scratch();
    const unset = { HF_HOME: '', HF_HUB_CACHE: '', HUGGINGFACE_HUB_CACHE: '' };
    const settings = { ...unset, HOME: home, USERPROFILE: home, PLACE: 'models', [name]: value };
    for (const setting of Object.entries(settings)) vi.stubEnv(...setting);
    onTestFinished(() => void vi.unstubAllEnvs());
    expect(hubCache()).toBe(path.join(home, expected));
  });
});

describe('a proxy', () => {
  /** Forwards plain HTTP, and asks for a login at any tunnel. */
  async function startProxy() {
    const seen = [];
    const server = await listen(({ url, method, headers }, response) => {
      seen.push({ url, login: headers['proxy-authorization'] });
      request(url, { method, headers }, (answer) =>
        answer.pipe(response.writeHead(answer.statusCode, answer.headers)),
      ).end();
    });
    server.on('connect', ({ url }, socket) => {
      seen.push({ url });
      socket.end('HTTP/1.1 407 Proxy Authentication Required\r\n\r\n');
    });
    onTestFinished(() => server.close().closeAllConnections());
    return { seen, host: new URL(server.url).host };
  }

  test.each(['HTTP_PROXY', 'http_proxy', 'ALL_PROXY'])('in %s carries every request', async (variable) => {
    const { hub, id, snapshot } = await hubWith();
    const { seen, host } = await startProxy();
    hub.token = 'secret';
    vi.stubEnv('HF_TOKEN', 'secret');
    vi.stubEnv(variable, `me:p%40ss@${host}`);
    await engine().download({ path: id });
    expect(hasWeights(snapshot, hub)).toBe(true);
    // The listing, and for each file a redirect and its target.
    expect(seen.map(({ login }) => login)).toEqual(
      Array(1 + 2 * hub.ranges.length).fill(`Basic ${btoa('me:p@ss')}`),
    );
    expect(new Set(hub.tokensAtStore)).toEqual(new Set([undefined]));
  });

  test.each(['example.org, 127.0.0.1', 'example.org,*'])('is passed by with NO_PROXY=%s', async (hosts) => {
    const { id } = await hubWith();
    const { seen, host } = await startProxy();
    vi.stubEnv('HTTP_PROXY', `http://${host}`);
    vi.stubEnv('NO_PROXY', hosts);
    expect((await engine().inspect({ path: id })).tensors).toHaveLength(56);
    expect(seen).toEqual([]);
  });

  test('in HTTPS_PROXY is asked for a tunnel, and its refusal does not show the password', async () => {
    const { hub, id } = await hubWith();
    const { seen, host } = await startProxy();
    vi.stubEnv('HF_ENDPOINT', hub.url.replace('http:', 'https:'));
    vi.stubEnv('HTTPS_PROXY', `http://me:hunter2@${host}`);
    const { message } = await engine()
      .inspect({ path: id })
      .catch((error) => error);
    expect(seen).toEqual([{ url: new URL(hub.url).host }]);
    expect(message).toMatch(/wants a login: give HTTPS_PROXY/i);
    expect(message).not.toContain('hunter2');
  });
});

test('a download brings the folders of companions, and no other model', async () => {
  const folder = scratch();
  cpSync(SAMPLE, folder, { recursive: true });
  const wanted = [
    'additional_chat_templates/tool_use.jinja',
    '1_Pooling/config.json',
    'modeling_own.py',
    'NOTICE',
  ];
  const unwanted = [
    'onnx/config.json',
    'original/tokenizer.model',
    'checkpoint-500/config.json',
    'pytorch_model.bin',
  ];
  for (const name of [...wanted, ...unwanted]) put(path.join(folder, name), name);
  const { id, snapshot } = await hubWith(folder);
  await engine().download({ path: id });
  expect([...wanted, ...unwanted].filter((name) => existsSync(path.join(snapshot, name)))).toEqual(wanted);
  expect(readFileSync(path.join(snapshot, wanted[0]), 'utf8')).toBe(wanted[0]);
});

test('a repository may lack its draft layer, but no other shard', async () => {
  const folder = shardedSample({ 'mtp.fc.weight': 'mtp.safetensors' });
  const { id, snapshot } = await hubWith(folder);
  expect((await engine().download({ path: id })).problems).toMatchObject([{ severity: 'warning' }]);
  expect(await openCheckpoint(id)).toMatchObject({
    path: snapshot,
    missing: [{ file: path.join(snapshot, 'mtp.safetensors') }],
  });

  rmSync(path.join(folder, 'model-00001-of-00002.safetensors'));
  const broken = await hubWith(folder);
  await expect(engine().download({ path: broken.id })).rejects.toThrow(
    /00001-of-00002.* The repository lacks it/,
  );
  expect(broken.hub.sent).toBeLessThan(1e5);
});

test('a download that arrives damaged is discarded', async () => {
  const { hub, id, snapshot } = await hubWith();
  await engine().inspect({ path: id });
  hub.files.get('model.safetensors')[1e6] ^= 1;
  await expect(engine().download({ path: id })).rejects.toThrow(/arrived damaged/);
  expect(existsSync(path.join(snapshot, 'model.safetensors'))).toBe(false);
});

test('a repository of several GGUF files offers each', async () => {
  const folder = scratch();
  for (const name of ['f32.gguf', 'quantized.gguf'])
    cpSync(fixture('gguf/llama', name), path.join(folder, name));
  const { id } = await hubWith(folder);
  const files = await engine().checkpoints({ path: id });
  expect(files).toEqual([`hf:${id}/f32.gguf`, `hf:${id}/quantized.gguf`]);
  expect(await engine().inspect({ path: files[1] })).toMatchObject({ layout: 'gguf', architecture: 'llama' });
});
