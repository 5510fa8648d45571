import { cpSync, existsSync, readFileSync } from 'node:fs';
import path from 'node:path';

import { expect, onTestFinished, test, vi } from 'vitest';

import { fixture } from '../support/files.mjs';
import { cli, engine, scratch } from '../support/harness';
import { COMMIT, startHub } from '../support/hub.mjs';
import { SAMPLE, valuesIn } from '../support/running';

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
  };
  for (const [name, value] of Object.entries(settings)) vi.stubEnv(name, value);
  onTestFinished(() => (hub.stop(), vi.unstubAllEnvs()));
  const name = `model${++models}`;
  return {
    hub,
    id: `owner/${name}`,
    snapshot: path.join(home, `hub/models--owner--${name}/snapshots`, COMMIT),
  };
}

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

test('a download that breaks off resumes, and then the model needs no network', async () => {
  const { hub, id, snapshot } = await hubWith();
  hub.breakAfter = 500_000;
  await expect(engine().download({ path: id })).rejects.toThrow(/broke off.*goes on from there/);
  expect(existsSync(path.join(snapshot, 'model.safetensors'))).toBe(false);
  hub.breakAfter = undefined;
  expect((await engine().download({ path: id })).path).toBe(snapshot);
  expect(hub.ranges.at(-1)).toMatch(/^bytes=[1-9]\d+-$/);
  expect(
    readFileSync(path.join(snapshot, 'model.safetensors')).equals(hub.files.get('model.safetensors')),
  ).toBe(true);
  vi.stubEnv('HF_HUB_OFFLINE', '1');
  expect(cli('check', id, '--json').json).toMatchObject({ isRemote: false, problems: [] });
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
