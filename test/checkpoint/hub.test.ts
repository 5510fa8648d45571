import { cpSync, existsSync, readFileSync, rmSync } from 'node:fs';

import path from 'node:path';

import { expect, test, vi } from 'vitest';

import { openCheckpoint } from '../../src/checkpoint/open';
import { withAdapter } from '../../src/protocol/merged';
import { fixture, put, readJson } from '../support/files.mjs';
import { engine, scratch } from '../support/harness';
import { hubWith, K } from '../support/hub-settings';
import { COMMIT } from '../support/hub.mjs';
import { SAMPLE, valuesIn } from '../support/running';
import { shardedSample } from '../support/shards';

vi.mock('node:timers/promises', async (original) => {
  const { withShortPauses } = await import('../support/pauses');
  return withShortPauses(await original());
});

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
